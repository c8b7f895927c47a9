"""The files of a shrunk test case, which `match` and `replay` can run."""

import json
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from twinbook.cli.orders import writer
from twinbook.cli.output.files import create
from twinbook.engine.model.calendars import CALENDAR_KEYS
from twinbook.engine.model.catalog import Catalog, Leg
from twinbook.engine.model.fund_commands import FEE_KEYS
from twinbook.engine.model.legs import is_combination
from twinbook.engine.model.parameters import TABLE_SCOPES, Scope, specs_of
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.records import FIRST_RULES, RULES_VERSION, Action
from twinbook.ops.audit.case import SETTINGS, Case
from twinbook.ops.audit.formatting import Fields, enum_name, fields_of
from twinbook.ops.audit.state import StateView
from twinbook.ops.settings.market import AccountSettings, InstrumentSettings, MarketSettings
from twinbook.ops.settings.template import instrument_entry, quoted

ORDERS_FILE = "orders.csv"
SETTINGS_FILE = "venue.toml"

_SECTIONS: dict[Scope, type[BaseModel]] = {
    Scope.VENUE: MarketSettings,
    Scope.INSTRUMENT: InstrumentSettings,
    Scope.ACCOUNT: AccountSettings,
}
_WITHOUT_EFFECT = (Action.EPOCH, Action.TICK, Action.OPEN_SENDER, Action.CLOSE_SENDER)

OTHER_RULES = (
    f"The case ran under version {FIRST_RULES} of the matching rules, which its journal keeps;"
    f" `match` runs version {RULES_VERSION}."
)


def write_case(case: Case, folder: Path) -> None:
    """Write an order file with the settings that it needs, and the same case as a journal."""
    market = case.market()
    case.write_journal(folder)
    with create(folder / ORDERS_FILE) as file:
        if case.times.any():
            timed = case.with_ticks()
            writer.write_timed_csv(file, timed.records, timed.times, market.catalog)
        else:
            writer.write_csv(file, [case.records], market.catalog)
    (folder / SETTINGS_FILE).write_text(_settings(case, market), encoding="utf-8")


def omissions(case: Case) -> list[str]:
    """Name what a case's journal has, and its order file and settings cannot hold."""
    market, actions = case.market(), case.field("action")
    found = [f"version {FIRST_RULES} of the rules"] * case.has_first_rules
    is_lost = ~(case.is_request | case.is_market | case.is_among(_WITHOUT_EFFECT))
    is_lost |= case.is_among((Action.DELIST,)) & np.isin(
        case.field("instrument"), _used(case, "instrument", len(market.catalog.instruments))
    )
    found += [f"the command {enum_name(Action, each)}" for each in np.unique(actions[is_lost])]
    is_late = case.is_among(SETTINGS) & np.logical_or.accumulate(case.is_request)
    found += ["settings that change between orders"] * bool(is_late.any())
    for table, scope in TABLE_SCOPES.items():
        found += (
            f"the setting {key}"
            for key, spec in specs_of(scope).items()
            if key not in _SECTIONS[scope].model_fields
            and (market.image.tables[table][spec.field] != spec.default).any()
        )
    return found


def _settings(case: Case, market: StateView) -> str:
    text = "# The market of orders.csv.\n" + f"# {OTHER_RULES}\n" * case.has_first_rules
    text += _changed(market, "venue", 0)
    for name, places in market.catalog.assets.items():
        text += f"\n[[assets]]\nname = {quoted(name)}\nplaces = {places}\n"
    for number in _instruments(case, market.catalog):
        text += instrument_entry(market.catalog.instruments[number])
        if assets := market.catalog.funded.get(number):
            text += f"base = {quoted(assets.base)}\nquote = {quoted(assets.quote)}\n"
        text += _changed(market, "instruments", number)
    for number in _used(case, "account", len(market.catalog.accounts)):
        text += f"\n[[accounts]]\nname = {quoted(market.catalog.accounts[number])}\n"
        text += _changed(market, "accounts", number)
    return text


def _instruments(case: Case, catalog: Catalog) -> list[int]:
    """An order may reach any book that is linked to another. Orders list combinations again.

    A file has one listing of a symbol: the last that has orders, or else the last.
    """
    numbers = range(len(catalog.instruments))
    ordered = set(np.unique(case.field("instrument")[case.is_request]).tolist())
    legs = {leg for number in numbers for leg in catalog.leg_numbers(number)}
    chosen: dict[str, int] = {}  # by symbol, in the order of first listing
    for number, each in enumerate(catalog.instruments):
        is_wanted = number == 0 or number in ordered or number in legs or each.legs
        is_better = number in ordered or chosen.get(each.symbol) not in ordered
        if is_wanted and is_better and not is_combination(each):
            chosen[each.symbol] = number
    kept = set(chosen.values())
    spreads = {  # of two names for the same legs, the earlier has been delisted
        _either_way(catalog.instruments[number].legs): number
        for number in sorted(kept, key=lambda number: (number in ordered, number))
        if catalog.leg_numbers(number) and kept.issuperset(catalog.leg_numbers(number))
    }
    outrights = [number for number in chosen.values() if not catalog.leg_numbers(number)]
    return [*outrights, *sorted(spreads.values())]


def _either_way(legs: tuple[Leg, ...]) -> tuple[Leg, ...]:
    """Return the same for a spread's legs, which are in a fixed order, as for them all negated."""
    return max(legs, tuple(Leg(symbol, -ratio) for symbol, ratio in legs))


def _used(case: Case, field: str, count: int) -> list[int]:
    """The first is the default of a row that names none."""
    numbers = {0, *np.unique(case.field(field)[case.is_request]).tolist()}
    return sorted(number for number in numbers if 0 <= number < count)


def _changed(market: StateView, table: str, number: int) -> str:
    """Format the settings of one row that are not the default."""
    scope, row = TABLE_SCOPES[table], market.describe(table, number)
    fields = next(fields_of(market.image.tables[table][number : number + 1]))
    specs = (spec for key, spec in specs_of(scope).items() if key in _SECTIONS[scope].model_fields)
    changed = (spec for spec in specs if fields[spec.field] != spec.default)
    values = {spec.key: _toml(str(row[spec.key])) for spec in changed}
    if scope != Scope.ACCOUNT:
        values |= _calendar(market, fields)
    if scope == Scope.INSTRUMENT and number not in market.catalog.funded:
        values = {key: value for key, value in values.items() if key not in FEE_KEYS}
    if "time_zone" in values:
        values.pop("utc_offset", None)
    return "".join(f"{key} = {value}\n" for key, value in values.items())


def _calendar(market: StateView, fields: Fields) -> dict[str, str]:
    """Format the own time zone, dates and schedule of the venue or an instrument."""
    values = {}
    for key in CALENDAR_KEYS:
        if own := market.calendar(fields, key):
            separators = (", ", " = ")  # which make a JSON object a TOML table
            values[key] = json.dumps(own.setting, separators=separators)
    if fields["days"] and not fields.get("inherits_schedule"):
        schedule = Schedule.of_row(fields)
        times = ", ".join(f'{name} = "{time}"' for name, time in schedule.times.items())
        values["schedule"] = f"{{ {times}, days = {json.dumps(schedule.weekdays)} }}"
    return values


def _toml(value: str) -> str:
    return value if value in ("true", "false") or value.isdigit() else quoted(value)
