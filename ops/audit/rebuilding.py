"""The commands that rebuild a state's market and queues on an empty matcher."""

from collections.abc import Iterator

import numpy as np

from twinbook.engine.image import Image
from twinbook.engine.model import commands, fund_commands, life_cycle
from twinbook.engine.model.batches import build_command, data_records, join_commands
from twinbook.engine.model.calendars import CALENDAR_KEYS, CalendarList
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.funds import FundsRecord, units_in
from twinbook.engine.model.parameters import TABLE_SCOPES, Scope, specs_of
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.records import (
    UNKNOWN,
    Action,
    CalendarChange,
    Column,
    Command,
    CommandFlag,
    Parameter,
    TimeInForce,
)
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import Fields, fields_of
from twinbook.ops.audit.state import StateView

_MINIMUMS = (Parameter.MIN_ORDER_QTY, Parameter.MIN_ORDER_NOTIONAL)


def commands_for(image: Image) -> Rows:
    """Rebuild a state under its version of the rules.

    Fills, positions, phases, busts, debts, references and the prices that stops have trailed are
    lost.
    """
    state = StateView(image)
    catalog = state.catalog
    parts = [commands.begin_epoch(int(image.tables["venue"]["epoch"][0]), image.rules_version)]
    parts += _listings(catalog)
    parts += [commands.open_account(*each) for each in enumerate(catalog.accounts)]
    parts += _funds(state)
    minimums: list[Rows] = []  # these follow the orders, of which less than a minimum may be left
    for table, scope in TABLE_SCOPES.items():
        for number, row in enumerate(fields_of(image.tables[table])):
            if row.get("closed"):
                parts.append(life_cycle.close_account(catalog, catalog.accounts[number]))
            if row.get("closed") or row.get("delisted"):
                continue
            instrument = number if scope == Scope.INSTRUMENT else UNKNOWN
            account = number if scope == Scope.ACCOUNT else UNKNOWN
            for spec in specs_of(scope).values():
                if row[spec.field] != spec.default:
                    setting = commands.set_parameter(
                        spec.parameter, row[spec.field], instrument=instrument, account=account
                    )
                    (minimums if spec.parameter in _MINIMUMS else parts).append(setting)
            if scope != Scope.ACCOUNT:
                parts += _calendar(state, instrument, row)
    return join_commands([*parts, _orders(state), *minimums])


def _listings(catalog: Catalog) -> Iterator[Rows]:
    """List every instrument. A delisted one stays until another needs its symbol or its legs."""
    listed = Catalog()
    for number, instrument in enumerate(catalog.instruments):
        yield from _delisting(listed, listed.instrument_number(instrument.symbol))
        yield from _delisting(listed, listed.spread_number(instrument.legs, either_way=True))
        yield commands.list_instrument(number, instrument, listed)
        listed.add_instrument(instrument)
    for number in sorted(catalog.delisted):
        yield from _delisting(listed, number)


def _funds(state: StateView) -> Iterator[Rows]:
    """Add the assets, fund the instruments that are still listed, and deposit each balance."""
    catalog = state.catalog
    yield from (fund_commands.add_asset(catalog, *each) for each in catalog.assets.items())
    for number, assets in catalog.funded.items():
        if number not in catalog.delisted:
            yield fund_commands.fund_instrument(catalog, number, assets)
    names = ["", *catalog.assets]
    for row in fields_of(state.image.tables["balances"]):
        if (total := units_in(row, "total")) > 0:
            funds = FundsRecord(total, names[row["asset"]])
            yield fund_commands.move_funds(Action.DEPOSIT, row["account"], funds, None)


def _delisting(listed: Catalog, number: int) -> Iterator[Rows]:
    if number != UNKNOWN and number not in listed.delisted:
        yield life_cycle.delist(listed, listed.instruments[number].symbol)
        for each in (*listed.spreads_on(number), number):
            listed.delist(each)


def _calendar(state: StateView, instrument: int, row: Fields) -> Iterator[Rows]:
    for key in CALENDAR_KEYS:
        if own := state.calendar(row, key):
            yield _set_list(instrument, own)
    if row["days"] and not row.get("inherits_schedule"):
        yield commands.set_schedule(instrument, Schedule.of_row(row))


def _set_list(instrument: int, given: CalendarList) -> Rows:
    """Set a list as it was journaled, whatever this host's time zone database says."""
    texts = {Column.TIME_ZONE: given.name} if given.name else {}
    fields = {"instrument": instrument, "part": given.part, "entries": len(given.entries)}
    entries = data_records(Column.ENTRIES, np.array(given.entries, "<i4").tobytes())
    return join_commands(
        [entries, build_command(Action.SET_CALENDAR, CalendarChange, texts, **fields)]
    )


def _orders(state: StateView) -> Rows:
    orders = state.orders
    named = orders["name"] != 0
    indices = np.arange(len(orders)) + np.cumsum(named)
    records = Command.zeros(len(orders) + int(named.sum()))
    for name in {*(Command.dtype.names or ())} & {*(orders.dtype.names or ())} - {"sender"}:
        records[name][indices] = orders[name]
    records["stop_price"][indices] = np.select(
        [orders["lane"] == QueueKind.STOP.value, orders["lane"] == QueueKind.TRAILING_STOP.value],
        [orders["stop_price"], orders["hidden"]],
    )
    records["expires"][indices] *= orders["tif"] == TimeInForce.GTD.value
    records["flags"][indices] = orders["post_only"] * CommandFlag.POST_ONLY.value
    texts = indices[named] - 1
    records["action"][texts], records["column"][texts] = Action.TEXT.value, Column.ID.value
    text_ids = state.image.tables["texts"][orders["name"][named] - 1]
    as_bytes = records.view(np.uint8).reshape(-1, records.itemsize)
    as_bytes[texts, -text_ids.itemsize :] = text_ids.view(np.uint8).reshape(-1, text_ids.itemsize)
    return records
