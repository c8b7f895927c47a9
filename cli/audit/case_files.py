"""The files of a shrunk test case, which `match` and `replay` can run."""

import json
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from twinbook.cli.orders import writer
from twinbook.cli.output.files import create
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.legs import format_legs
from twinbook.engine.model.parameters import TABLE_SCOPES, Scope, specs_of
from twinbook.engine.model.schedule import Schedule
from twinbook.ops.audit.case import Case
from twinbook.ops.audit.formatting import fields_of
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


def write_case(case: Case, folder: Path) -> None:
    """Write an order file with the settings that it needs, and the same case as a journal."""
    market = case.market()
    case.write_journal(folder)
    with create(folder / ORDERS_FILE) as file:
        writer.write_csv(file, [case.records], market.catalog)
    (folder / SETTINGS_FILE).write_text(_settings(case, market), encoding="utf-8")


def _settings(case: Case, market: StateView) -> str:
    text = "# The market of orders.csv.\n" + _changed(market, "venue", 0)
    for number in _instruments(case, market.catalog):
        text += instrument_entry(market.catalog.instruments[number])
        text += _changed(market, "instruments", number)
    for number in _used(case, "account", len(market.catalog.accounts)):
        text += f"\n[[accounts]]\nname = {quoted(market.catalog.accounts[number])}\n"
        text += _changed(market, "accounts", number)
    return text


def _instruments(case: Case, catalog: Catalog) -> list[int]:
    """An order may reach any book that is linked to another. Orders list combinations again."""
    used = _used(case, "instrument", len(catalog.instruments))
    return [
        number
        for number, each in enumerate(catalog.instruments)
        if each.symbol != format_legs(each.legs)
        and (number in used or each.legs or catalog.spreads_on(number))
    ]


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
    text = "".join(f"{spec.key} = {_toml(str(row[spec.key]))}\n" for spec in changed)
    if fields.get("days"):
        schedule = Schedule.of_row(fields)
        times = ", ".join(f'{name} = "{time}"' for name, time in schedule.times.items())
        text += f"schedule = {{ {times}, days = {json.dumps(schedule.weekdays)} }}\n"
    return text


def _toml(value: str) -> str:
    return value if value in ("true", "false") or value.isdigit() else quoted(value)
