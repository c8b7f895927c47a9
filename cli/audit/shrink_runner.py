"""The work of `twinbook replay --shrink`: finding a failure, shrinking it and writing the case."""

import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from twinbook.cli.audit.case_files import (
    ORDERS_FILE,
    OTHER_RULES,
    SETTINGS_FILE,
    omissions,
    write_case,
)
from twinbook.cli.orders import OrderFile
from twinbook.cli.orders.market import with_market_and_times
from twinbook.cli.output import progress_bar
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.commands import begin_epoch
from twinbook.engine.records import Action
from twinbook.ops.audit.case import Case
from twinbook.ops.audit.shrink import Shrinker
from twinbook.ops.audit.trials import EngineTrial, TrialFailure
from twinbook.ops.host import processes

CANNOT_RUN = (126, 127)  # the shell's statuses for a command that it cannot start


class CommandTrial:
    """A user's shell command, which fails for as long as the case in $TWINBOOK_CASE is bad."""

    def __init__(self, command: str, timeout_s: float) -> None:
        self._command = command
        self._timeout_s = timeout_s
        self._status: int | None = None

    def __call__(self, case: Case) -> TrialFailure | None:
        """Another status than the whole journal gave is another failure, and does not count."""
        return self._failure(case) if self._run(case) == self._status else None

    def search(self, case: Case) -> TrialFailure | None:
        """Try the whole journal, and make sure that it is the orders that fail the test."""
        self._status = self._run(case)
        if self._status is None:
            raise TwinbookError(f"the test took over {self._timeout_s:g} s; raise --test-timeout")
        if self._status in CANNOT_RUN:
            raise InputError(f"the shell cannot run the test {self._command!r}")
        if self._status and self(case.select(~case.is_request)):
            raise InputError("the test also fails with no orders at all, so it shows nothing")
        return self._failure(case) if self._status else None

    def _failure(self, case: Case) -> TrialFailure:
        return TrialFailure(len(case), f"the test ends with status {self._status}")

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
    path = shlex.quote(str(folder))
    if _fails_as_order_file(folder, trial):
        if shrinker.case.has_first_rules:
            print(OTHER_RULES)
        print(f"  twinbook match {path}/{ORDERS_FILE} -c {path}/{SETTINGS_FILE}")
    else:
        lacking = ", ".join(omissions(shrinker.case)) or "something that only a program can send"
        print(f"It does not fail as an order file, which lacks {lacking}. Run its journal:")
    print(f"  twinbook replay {path}")


def _fails_as_order_file(folder: Path, trial: EngineTrial | CommandTrial) -> bool:
    """Try the commands that `match` makes of the files. A user's test may read the journal."""
    try:
        orders = OrderFile(folder / ORDERS_FILE)
        batches = list(with_market_and_times(orders, folder / SETTINGS_FILE, None))
    except InputError:  # an order or a market that no file can hold
        return False
    records = join_commands([begin_epoch(1), *(batch.records for batch in batches)])
    times = np.concatenate([np.zeros(1, np.int64), *(batch.times for batch in batches)])
    case = Case(records, times[records["action"] != Action.TEXT.value])
    return (trial(case) if isinstance(trial, CommandTrial) else trial.search(case)) is not None
