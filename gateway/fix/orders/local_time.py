"""The venue's local dates, by which an ExpireDate is read and a ClOrdID becomes free again."""

from collections.abc import Mapping
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from types import MappingProxyType
from typing import NamedTuple

from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.times import SECOND
from twinbook.engine.records import LATEST_TIME

_EPOCH = date(1970, 1, 1)


class Zones(NamedTuple):
    """The venue's time zone, and those of the instruments that have their own."""

    venue: tzinfo = UTC
    by_symbol: Mapping[str, tzinfo] = MappingProxyType({})

    def of(self, instrument: Instrument) -> tzinfo:
        """Return an instrument's zone. A spread with none has that of its first leg."""
        symbols = (instrument.symbol, *(leg.symbol for leg in instrument.legs[:1]))
        return next(filter(None, map(self.by_symbol.get, symbols)), self.venue)


ALL_UTC = Zones()


class LocalDay(NamedTuple):
    """A local date, as days since 1970, and the time at which it ends."""

    number: int
    ends_ns: int

    @classmethod
    def at(cls, utc_ns: int, zone: tzinfo) -> "LocalDay":
        """Return the day that holds a time."""
        day = datetime.fromtimestamp(utc_ns // SECOND, zone).date()
        return cls((day - _EPOCH).days, _end_of(day, zone))


def end_of_date(text: str, zone: tzinfo) -> int:
    """Return when a well-formed LocalMktDate ends. A day that does not exist is long past."""
    try:
        return _end_of(date(int(text[:4]), int(text[4:6]), int(text[6:])), zone)
    except ValueError:
        return -1
    except OverflowError:
        return LATEST_TIME


def _end_of(day: date, zone: tzinfo) -> int:
    return int(datetime.combine(day + timedelta(days=1), time(), zone).timestamp()) * SECOND
