"""The differences between `venue.toml` and the journaled state, which is what applies."""

import shlex
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from twinbook.engine.model.calendars import CALENDAR_KEYS, CalendarList
from twinbook.engine.model.catalog import Instrument, format_value
from twinbook.engine.model.funds import to_amount, units_in
from twinbook.engine.model.legs import format_legs, is_combination
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.records import ASSET_PLACES, FIRST_RULES
from twinbook.ops.settings.market import InstrumentSettings, MarketSettings
from twinbook.ops.settings.zone_database import describe_difference

if TYPE_CHECKING:
    from twinbook.engine.matcher import Matcher

MAX_DATES_SHOWN = 5

_Pairs = dict[str, tuple[str, str]]
"""The value of each key as text, in the file and then in the journal."""


def disagreements(
    market: MarketSettings, matcher: "Matcher", elsewhere: Collection[str] = ()
) -> list[str]:
    """Say where `venue.toml`, or this host's time zone database, differs from the journal.

    `elsewhere` has the symbols that the file gives to other partitions.
    """
    comparison = _Comparison(market, matcher)
    return [
        *comparison.of_venue(),
        *comparison.of_instruments(elsewhere),
        *comparison.of_accounts(),
        *comparison.of_assets(),
    ]


class _Comparison:
    """One comparison of a file with a state."""

    def __init__(self, market: MarketSettings, matcher: "Matcher") -> None:
        self._market = market
        self._catalog = catalog = matcher.catalog
        self._arrays = matcher.state.arrays
        self._venue = matcher.state.row("venue")
        self._time = matcher.time
        self._read_lists: dict[tuple[str, int], tuple[Any, str]] = {}  # many share each
        self._instruments = [
            (each, number)
            for each in market.instruments
            if (number := catalog.instrument_number(each.symbol)) >= 0
        ]

    def of_venue(self) -> Iterator[str]:
        """Compare the venue's own settings."""
        market, row = self._market, self._venue
        pairs = _parameters(market, Scope.VENUE, row)
        if market.time_zone or row["time_zone"]:  # a zone takes the place of the offset
            del pairs["utc_offset"]
        # A venue that began under version 1 has no schedule, and a copy in each instrument.
        if row["days"] or any(self._follows_venue(*each) for each in self._instruments):
            pairs["schedule"] = (str(market.schedule or Schedule()), str(Schedule.of_row(row)))
        yield from _differences("the venue", pairs)
        yield from self._of_calendar(market, row, None)

    def of_instruments(self, elsewhere: Collection[str]) -> Iterator[str]:
        """Compare the instruments. A delisted one belongs in the file no longer.

        The first of a partition must stay, since only the file says which was the venue's first.
        """
        catalog, market = self._catalog, self._market
        configured = [each.symbol for each in market.instruments]
        listed = [each.symbol for each in catalog.listed().values() if not is_combination(each)]
        delisted = {catalog.instruments[number].symbol for number in catalog.delisted}
        stays = []
        if elsewhere and catalog.default_instrument in catalog.delisted:
            stays = [catalog.instruments[0].symbol]
            if stays[0] not in (*configured, *elsewhere):
                yield (
                    f"the delisted instrument {stays[0]} was this partition's first, and is not in"
                    " venue.toml; put it back where it was, or orders with no symbol that were"
                    " meant for it trade the instrument that is now first in the file"
                )
        expected = [each for each in configured if each not in stays]
        yield from _of_names("instrument", expected, listed, delisted, "delisted")
        if listed and catalog.default_instrument not in catalog.delisted:
            first = (configured[0], catalog.instruments[0].symbol)
            yield from _differences("the venue", {"the first instrument": first})
        for each, number in self._instruments:
            instrument, row = catalog.instruments[number], self._arrays["instruments"][number]
            pairs = {
                "tick": (str(each.tick), str(instrument.tick)),
                "lot": (str(each.lot), str(instrument.lot)),
                "legs": (_legs(each.instrument), _legs(instrument)),
            }
            base, quote = catalog.funded.get(number, ("none", "none"))
            pairs |= {"base": (each.base or "none", base), "quote": (each.quote or "none", quote)}
            if not self._follows_venue(each, number):
                schedule = each.schedule or market.schedule or Schedule()
                pairs["schedule"] = (str(schedule), str(Schedule.of_row(row)))
            pairs |= _parameters(each, Scope.INSTRUMENT, row, each.instrument, instrument)
            if each.reference_price is None:  # an operator may well set one every day
                del pairs["reference_price"]
            yield from _differences(f"the instrument {each.symbol}", pairs)
            yield from self._of_calendar(each, row, each.symbol)

    def of_accounts(self) -> Iterator[str]:
        """Compare the accounts. A closed one must leave the file, or a new partition opens it."""
        rows = dict(zip(self._catalog.accounts, self._arrays["accounts"], strict=False))
        still_open = {name: row for name, row in rows.items() if not row["closed"]}
        configured = {each.name: each for each in self._market.accounts}
        yield from _of_names("account", configured, still_open, rows, "closed")
        if configured and rows and (first := next(iter(rows))) in still_open:
            pair = (next(iter(configured)), first)
            yield from _differences("the venue", {"the first account": pair})
        for name, row in still_open.items():
            if each := configured.get(name):
                pairs = _parameters(each, Scope.ACCOUNT, row)
                yield from _differences(f"the account {name}", pairs)

    def of_assets(self) -> Iterator[str]:
        """Compare the places of the assets, and name any funds that are between two partitions."""
        configured, journaled = self._market.catalog().assets, self._catalog.assets
        for name in sorted(configured.keys() - journaled.keys()):
            yield f"the asset {name} is in venue.toml but not in the journal"
        for (name, places), row in zip(journaled.items(), self._arrays["assets"][1:], strict=False):
            pair = str(configured.get(name, ASSET_PLACES)), str(places)
            yield from _differences(f"the asset {name}", {"places": pair})
            if units := units_in(row, "in_transit"):
                yield (
                    f"{format_value(to_amount(units))} {name} has left in a transfer that is not"
                    " finished; run `twinbook admin finish-transfers`"
                )

    def _follows_venue(self, each: InstrumentSettings, number: int) -> bool:
        """Tell whether neither the file nor the journal gives an instrument its own schedule."""
        row = self._arrays["instruments"][number]
        has_own = row["days"] and not row["inherits_schedule"]
        return not (each.schedule or has_own or self._catalog.rules_version == FIRST_RULES)

    def _of_calendar(self, section: BaseModel, row: Any, symbol: str | None) -> Iterator[str]:
        owner, unset = (
            (f"the instrument {symbol}", "the venue's") if symbol else ("the venue", "none")
        )
        for key in CALENDAR_KEYS:
            configured = getattr(section, key)
            journaled, difference = self._read_list(row, key)
            if not symbol:  # only on an instrument does an empty list differ from no list
                configured, journaled = configured or None, journaled or None
            if configured != journaled:
                ours, theirs = (
                    _describe(configured, journaled, unset),
                    _describe(journaled, configured, unset),
                )
                yield f"{key} of {owner} {ours} in venue.toml but {theirs} in the journal"
            elif difference:
                option = ["--symbol", symbol] if symbol else []
                command = shlex.join(["twinbook", "admin", "set", *option, f"{key}={journaled}"])
                yield (
                    f"{key} of {owner}: {difference}; run `{command}` on a host whose database is"
                    " up to date"
                )

    def _read_list(self, row: Any, key: str) -> tuple[Any, str]:
        """Return a row's own list as a setting, and how the zone database differs from it."""
        if (which := (key, int(row[key]))) not in self._read_lists:
            tables = {
                "calendar_lists": self._arrays["calendar_lists"][1:],
                "calendar_entries": self._arrays["calendar_entries"],
            }
            kept = CalendarList.of_row(row, key, tables)
            difference = describe_difference(kept, self._time) if kept and kept.name else ""
            self._read_lists[which] = (kept.setting if kept else None, difference)
        return self._read_lists[which]


def _parameters(
    section: BaseModel,
    scope: Scope,
    row: Any,
    configured: Instrument | None = None,
    journaled: Instrument | None = None,
) -> _Pairs:
    """Format each parameter that a section can hold, both as configured and as journaled."""
    return {
        key: (
            spec.format(spec.parse(getattr(section, key), configured), configured),
            spec.format(int(row[spec.field]), journaled),
        )
        for key, spec in specs_of(scope).items()
        if key in type(section).model_fields
    }


def _of_names(
    what: str, configured: Collection[str], live: Collection[str], ended: Collection[str], end: str
) -> Iterator[str]:
    for name in sorted(set(configured) - set(live)):
        journaled = f"is {end}" if name in ended else "not"
        yield f"the {what} {name} is in venue.toml but {journaled} in the journal"
    for name in sorted(set(live) - set(configured)):
        yield f"the {what} {name} is in the journal but not in venue.toml"


def _differences(owner: str, pairs: _Pairs) -> Iterator[str]:
    for key, (configured, journaled) in pairs.items():
        if configured != journaled:
            yield f"{key} of {owner} is {configured} in venue.toml but {journaled} in the journal"


def _describe(setting: Any, other: Any, unset: str) -> str:
    """Describe one part of a calendar. Of a list, name only dates on which `other` differs."""
    if setting is None or isinstance(setting, str):
        return f"is {setting or unset}"
    ours, theirs = _dates(setting), _dates(other or [])
    shown = sorted(ours - theirs) or sorted(theirs - ours)
    if not setting or not shown:
        return "is empty"
    rest = len(shown) - MAX_DATES_SHOWN
    dates = ", ".join(shown[:MAX_DATES_SHOWN]) + f" and {rest} more" * (rest > 0)
    return f"{'has' if ours - theirs else 'lacks'} {dates}"


def _dates(setting: list[str] | dict[str, str]) -> set[str]:
    if isinstance(setting, dict):
        return {f"{date} at {time}" for date, time in setting.items()}
    return set(setting)


def _legs(instrument: Instrument) -> str:
    return format_legs(sorted(instrument.legs)) or "none"
