"""`twinbook replay --shrink`: finds a failure, cuts it down, and writes the case as files."""

import json
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from twinbook.cli.orders import OrderFile, writer
from twinbook.cli.orders.market import with_market
from twinbook.cli.output import progress_bar
from twinbook.engine.catalog import Catalog
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.legs import spell_legs
from twinbook.engine.parameters import Scope, specs_of
from twinbook.engine.timetable import DAYS, Schedule
from twinbook.ops import processes
from twinbook.ops.audit.case import Case
from twinbook.ops.audit.shrink import Shrinker
from twinbook.ops.audit.spelling import fields_of
from twinbook.ops.audit.state import StateView
from twinbook.ops.audit.trials import EngineTrial, Failure
from twinbook.ops.market_settings import AccountSettings, InstrumentSettings, MarketSettings

ORDERS_FILE, SETTINGS_FILE = "orders.csv", "venue.toml"
CANNOT_RUN = (126, 127)  # the shell's statuses for a command that it cannot start

_SECTIONS: dict[Scope, type[BaseModel]] = {
    Scope.VENUE: MarketSettings,
    Scope.INSTRUMENT: InstrumentSettings,
    Scope.ACCOUNT: AccountSettings,
}


class CommandTrial:
    """A user's shell command, which fails for as long as the case in $TWINBOOK_CASE is bad."""

    def __init__(self, command: str, timeout_s: float) -> None:
        self._command = command
        self._timeout_s = timeout_s
        self._status: int | None = None

    def __call__(self, case: Case) -> Failure | None:
        """Another status than the whole journal gave is another failure, and does not count."""
        return self._failure(case) if self._run(case) == self._status else None

    def search(self, case: Case) -> Failure | None:
        """Try the whole journal, and make sure that it is the orders that fail the test."""
        self._status = self._run(case)
        if self._status is None:
            raise TwinbookError(f"the test took over {self._timeout_s:g} s; raise --test-timeout")
        if self._status in CANNOT_RUN:
            raise InputError(f"the shell cannot run the test {self._command!r}")
        if self._status and self(case.select(~case.is_request)):
            raise InputError("the test also fails with no orders at all, so it shows nothing")
        return self._failure(case) if self._status else None

    def _failure(self, case: Case) -> Failure:
        return Failure(len(case), f"the test ends with status {self._status}")

    def _run(self, case: Case) -> int | None:
        with tempfile.TemporaryDirectory(prefix="twinbook-case-") as folder:
            write_case(case, Path(folder))
            process = processes.spawn(
                ["/bin/sh", "-c", self._command],
                env=os.environ | {"TWINBOOK_CASE": folder},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            try:
                return process.wait(self._timeout_s)
            except subprocess.TimeoutExpired:
                return None
            finally:
                processes.kill(process)


def shrink(case: Case, trial: EngineTrial | CommandTrial, folder: Path) -> None:
    """Write the smallest failing case to a folder, and say how to run it."""
    failure = trial.search(case)
    if failure is None:
        raise TwinbookError(f"there is nothing to shrink: these {len(case)} commands do not fail")
    with progress_bar("shrinking", None, unit="commands left") as show:
        shrinker = Shrinker(case, failure, trial, show)
        try:
            shrinker.run()
        finally:  # after Ctrl-C too
            write_case(shrinker.case, folder)
    requests = np.count_nonzero(shrinker.case.is_request)
    print(f"Cut {len(case)} commands down to {requests} and their market: {shrinker.failure.what}")
    place = shlex.quote(str(folder))
    if _fails_as_order_file(folder, trial):
        print(f"  twinbook match {place}/{ORDERS_FILE} -c {place}/{SETTINGS_FILE}")
    else:
        print("It needs times or operator's commands that the order file lacks. Run its journal:")
    print(f"  twinbook replay {place}")


def write_case(case: Case, folder: Path) -> None:
    """Write an order file with the settings that it needs, and the same case as a journal."""
    market = case.market()
    case.write_journal(folder)
    with writer.create(folder / ORDERS_FILE) as file:
        writer.write_csv(file, [case.records], market.catalog)
    (folder / SETTINGS_FILE).write_text(_settings(case, market), encoding="utf-8")


def _fails_as_order_file(folder: Path, trial: EngineTrial | CommandTrial) -> bool:
    """Try the commands that `match` makes of the files. A user's test may read the journal."""
    try:
        batches = with_market(OrderFile(folder / ORDERS_FILE), folder / SETTINGS_FILE, None)
        case = Case.of([(batch, 0) for batch in batches])
    except InputError:  # an order that only a program can send
        return False
    return (trial(case) if isinstance(trial, CommandTrial) else trial.search(case)) is not None


def _settings(case: Case, market: StateView) -> str:
    lines = ["# The market of orders.csv.", *_changed(market, "venue", Scope.VENUE, 0)]
    for number in _instruments(case, market.catalog):
        instrument = market.catalog.instruments[number]
        lines += ["", "[[instruments]]", f"symbol = {_quoted(instrument.symbol)}"]
        lines += [f'tick = "{instrument.tick}"', f'lot = "{instrument.lot}"']
        if instrument.legs:
            legs = (f"{{ symbol = {_quoted(s)}, ratio = {ratio} }}" for s, ratio in instrument.legs)
            lines.append(f"legs = [{', '.join(legs)}]")
        lines += _changed(market, "instruments", Scope.INSTRUMENT, number)
    for number in _used(case, "account", len(market.catalog.accounts)):
        lines += ["", "[[accounts]]", f"name = {_quoted(market.catalog.accounts[number])}"]
        lines += _changed(market, "accounts", Scope.ACCOUNT, number)
    return "\n".join(lines) + "\n"


def _instruments(case: Case, catalog: Catalog) -> list[int]:
    """An order may reach any book that is linked to another. Orders list combinations again."""
    used = _used(case, "instrument", len(catalog.instruments))
    return [
        number
        for number, each in enumerate(catalog.instruments)
        if each.symbol != spell_legs(each.legs)
        and (number in used or each.legs or catalog.spreads_on(number))
    ]


def _used(case: Case, field: str, count: int) -> list[int]:
    """The first is the default of a row that names none."""
    numbers = {0, *np.unique(case.field(field)[case.is_request]).tolist()}
    return sorted(number for number in numbers if 0 <= number < count)


def _changed(market: StateView, table: str, scope: Scope, number: int) -> list[str]:
    """Spell the settings of one row that are not the default."""
    fields = next(fields_of(market.image.tables[table][number : number + 1]))
    row = market.describe(table, number)
    specs = (spec for key, spec in specs_of(scope).items() if key in _SECTIONS[scope].model_fields)
    changed = (spec for spec in specs if fields[spec.field] != spec.default)
    lines = [f"{spec.key} = {_toml(str(row[spec.key]))}" for spec in changed]
    if fields.get("days"):
        days = [day for bit, day in enumerate(DAYS) if fields["days"] >> bit & 1]
        marks = (f'{name} = "{_time_of_day(fields[name])}"' for name in Schedule._fields[1:])
        lines.append(f"schedule = {{ {', '.join(marks)}, days = {json.dumps(days)} }}")
    return lines


def _time_of_day(seconds: int) -> str:
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _toml(value: str) -> str:
    return value if value in ("true", "false") or value.isdigit() else _quoted(value)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
