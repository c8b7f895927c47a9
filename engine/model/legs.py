"""A spread's legs as people write them, and the tick and lot that follow from them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

from twinbook.engine.model.catalog import MAX_STEP_DIGITS, Catalog, Instrument, Leg, Step
from twinbook.engine.records import MAX_LEGS, MAX_RATIO, MAX_WEIGHT, UNKNOWN
from twinbook.engine.structs import Rows

SEPARATOR = "|"

_RATIO = re.compile(r"[+-]?[0-9]{1,9}")


def parse_legs(symbol: str) -> tuple[Leg, ...] | None:
    """Read a symbol such as `MAR:1|JUN:-1`; None if it is not of that form."""
    if SEPARATOR not in symbol:
        return None
    parts = (part.rpartition(":") for part in symbol.split(SEPARATOR))
    terms = [(name.strip(), ratio.strip()) for name, _, ratio in parts]
    if not all(name and _RATIO.fullmatch(ratio) for name, ratio in terms):
        return None
    return tuple(Leg(name, int(ratio)) for name, ratio in terms)


def format_legs(legs: Iterable[Leg]) -> str:
    """Write legs as `parse_legs` reads them, which is a combination's symbol."""
    return SEPARATOR.join(f"{leg.symbol}:{leg.ratio}" for leg in legs)


def is_combination(instrument: Instrument) -> bool:
    """Tell whether an instrument is a spread that has only its legs for a name."""
    return instrument.symbol == format_legs(instrument.legs)


def combination(legs: Sequence[Leg], catalog: Catalog) -> Instrument:
    """Return the instrument that some legs make, or raise a ValueError that says why not."""
    if not 2 <= len(legs) <= MAX_LEGS:
        raise ValueError(f"a spread has 2 to {MAX_LEGS} legs, not {len(legs)}")
    if len({leg.symbol for leg in legs}) < len(legs):
        raise ValueError("a symbol is a leg twice")
    outrights = [_outright(leg, catalog) for leg in legs]
    if (factor := math.gcd(*(leg.ratio for leg in legs))) > 1:
        raise ValueError(f"the ratios have the common factor {factor}; put it in the quantity")
    if len({each.lot for each in outrights}) > 1:
        raise ValueError("the legs have different lots")
    places = max(each.tick.places for each in outrights)
    moves = [
        abs(leg.ratio) * each.tick.units * 10 ** (places - each.tick.places)
        for leg, each in zip(legs, outrights, strict=True)
    ]
    if sum(moves) > MAX_WEIGHT * math.gcd(*moves) or max(moves) >= 10**MAX_STEP_DIGITS:
        raise ValueError(f"a tick of each leg adds up to more than {MAX_WEIGHT} of the spread's")
    tick = Step.of(Step(math.gcd(*moves), places).times(1))
    ordered = tuple(sorted(legs, key=lambda leg: catalog.instrument_number(leg.symbol)))
    return Instrument(format_legs(ordered), tick, outrights[0].lot, ordered)


def check_listing(instrument: Instrument, catalog: Catalog) -> None:
    """Raise ValueError unless an instrument can be listed after those of a catalog."""
    if SEPARATOR in instrument.symbol and instrument.symbol != format_legs(instrument.legs):
        raise ValueError(f"{instrument.symbol}: a symbol cannot hold {SEPARATOR}, which joins legs")
    if not instrument.legs:
        return
    try:
        made = combination(instrument.legs, catalog)
        if made.tick != instrument.tick:
            raise ValueError(
                f"its tick must be {made.tick}, the smallest step by which its legs move its price"
            )
        if made.lot != instrument.lot:
            raise ValueError(f"its lot must be {made.lot}, as its legs' is")
        if (number := catalog.spread_number(instrument.legs, either_way=True)) != UNKNOWN:
            existing = catalog.instruments[number]
            if not is_combination(existing) or is_combination(instrument):
                raise ValueError(f"{existing.symbol} has the same legs")
            catalog.require_upgrade(f"replacing the combination {existing.symbol}")
    except ValueError as error:
        raise ValueError(f"the spread {instrument.symbol}: {error}") from None


def extend_catalog(
    catalog: Catalog, instruments: Rows, legs: Rows, text: Callable[[int], str]
) -> None:
    """Add the rows of the engine's `instruments` that a catalog lacks, with their `legs`."""
    for number in range(len(catalog.instruments), len(instruments)):
        row = instruments[number]
        tick, lot = (
            Step(int(row[f"{of}_units"]), int(row[f"{of}_places"])) for of in ("tick", "lot")
        )
        start, stop = legs["spread"].searchsorted([number, number + 1]) if len(legs) else (0, 0)
        terms = legs[start:stop][["instrument", "ratio"]].tolist() if start < stop else []
        own = tuple(Leg(catalog.instruments[leg].symbol, ratio) for leg, ratio in terms)
        catalog.add_instrument(Instrument(text(row["name"]) or format_legs(own), tick, lot, own))


def mark_delisted(catalog: Catalog, instruments: Rows) -> None:
    """Delist in a catalog those of the engine's `instruments` whose rows say so."""
    for number in instruments["delisted"].nonzero()[0].tolist():
        catalog.delist(number)


def _outright(leg: Leg, catalog: Catalog) -> Instrument:
    number = catalog.instrument_number(leg.symbol)
    if number == UNKNOWN:
        raise ValueError(f"its leg {leg.symbol} is not listed before it")
    if catalog.instruments[number].legs:
        raise ValueError(f"its leg {leg.symbol} is a spread itself")
    if number in catalog.funded:
        raise ValueError(f"its leg {leg.symbol} is funded, and a spread's orders hold no funds")
    if not 0 < abs(leg.ratio) <= MAX_RATIO:
        raise ValueError(f"the ratio of {leg.symbol} must be 1 to {MAX_RATIO}, or that negated")
    return catalog.instruments[number]
