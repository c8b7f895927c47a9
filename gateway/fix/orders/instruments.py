"""The venue's instruments in FIX's terms: symbols, and prices and quantities as decimal text."""

from datetime import tzinfo
from decimal import Decimal
from functools import cache, lru_cache
from typing import NamedTuple

from twinbook.engine.model.catalog import Catalog, Instrument, Step
from twinbook.engine.model.commands import list_instrument
from twinbook.engine.model.legs import combination, parse_legs
from twinbook.engine.records import UNKNOWN
from twinbook.gateway.client.routing import MAIN
from twinbook.gateway.fix.orders.local_time import ALL_UTC, Zones
from twinbook.gateway.fix.session.codec import field, from_wire, to_wire
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.tags import Tag

AVERAGE_PLACES = 8  # beyond the tick's
REMEMBERED_VALUES = 4096


class DecimalCodec:
    """An exact converter between decimal text and ticks or lots."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self.count = lru_cache(REMEMBERED_VALUES)(lambda text: step.count(Decimal(text)))
        self.format = step.format

    def average(self, total: int, parts: int) -> str:
        """Format `total` / `parts` steps, rounded half up where it does not end."""
        if total % parts == 0:
            return self.format(total // parts)
        scaled = total * self._step.units * 10**AVERAGE_PLACES
        rounded = (2 * scaled + parts) // (2 * parts)
        text = f"{Decimal(f'{rounded}E-{self._step.places + AVERAGE_PLACES}'):f}"
        return text.rstrip("0").rstrip(".")


_codec_of = cache(DecimalCodec)


class FixInstrument(NamedTuple):
    """An instrument's number, its Symbol, and the codecs of its prices and quantities."""

    number: int  # for a combination that has to go by its legs, the first leg's, of the same lot
    symbol: str
    tick: DecimalCodec
    lot: DecimalCodec
    is_spread: bool
    listing: Instrument
    zone: tzinfo
    leg_records: bytes = b""


class Instruments(dict[int, FixInstrument]):
    """One partition's instruments by number, made from its catalog as they are needed."""

    def __init__(self, catalog: Catalog, partition: str = MAIN, zones: Zones = ALL_UTC) -> None:
        self.catalog = catalog
        self._zones = zones
        # Each partition counts orders and trades for itself, so this makes their numbers unique.
        self.prefix = "" if partition == MAIN else f"{partition}:"

    def __missing__(self, number: int) -> FixInstrument:
        self[number] = _fix_instrument(number, self.catalog.instruments[number], self._zones)
        return self[number]

    def account_field(self, account: int) -> str:
        """Return the Account field of one of the partition's accounts."""
        return _account_field(self.catalog.accounts[account])

    def find(self, symbol: str) -> FixInstrument | None:
        """Return the instrument of a Symbol, perhaps a combination, or raise RequestRejected."""
        catalog, text = self.catalog, from_wire(symbol)
        if (number := catalog.instrument_number(text)) != UNKNOWN:
            return self[number]
        legs = parse_legs(text)
        if not legs or UNKNOWN in (catalog.instrument_number(leg.symbol) for leg in legs):
            return None
        if (number := catalog.spread_number(legs)) != UNKNOWN:
            return self[number]
        try:
            spread = combination(legs, catalog)
        except ValueError as error:
            raise RequestRejected("invalid_legs", to_wire(str(error))) from None
        leg_records = list_instrument(0, spread, catalog)[:-1].tobytes()  # all but the command
        stand_in = catalog.instrument_number(spread.legs[0].symbol)
        return _fix_instrument(stand_in, spread, self._zones)._replace(leg_records=leg_records)


def _fix_instrument(number: int, instrument: Instrument, zones: Zones) -> FixInstrument:
    terms = (_codec_of(instrument.tick), _codec_of(instrument.lot), bool(instrument.legs))
    return FixInstrument(
        number, to_wire(instrument.symbol), *terms, instrument, zones.of(instrument)
    )


@lru_cache(REMEMBERED_VALUES)
def _account_field(name: str) -> str:
    return field(Tag.ACCOUNT, to_wire(name))
