"""The scenarios. Each finds the pair in sync and under load, and leaves both nodes running."""

import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from twinbook.engine.errors import TwinbookError
from twinbook.journal.disk import UNFINISHED
from twinbook.ops.drill.fault_injector import FaultInjector, Options
from twinbook.ops.drill.report import DrillReport
from twinbook.ops.harness.scratch_venue import ScratchVenue

Script = Callable[[FaultInjector, str, str], None]  # given the primary and the standby


class Scenario(NamedTuple):
    script: Script
    needs_cables: bool
    partitions: int


SCENARIOS: dict[str, Scenario] = {}


def run_drill(options: Options, report: DrillReport, keep: Path | None = None) -> None:
    """Play the report's scenario on a scratch pair: in `keep`, or else in a temporary folder."""
    script, needs_cables, partitions = SCENARIOS[report.scenario]
    with ExitStack() as cleanup:
        folder = keep or Path(
            cleanup.enter_context(tempfile.TemporaryDirectory(prefix="twinbook-"))
        )
        venue = cleanup.enter_context(ScratchVenue(folder, partitions=partitions))
        stage = FaultInjector(venue, options, report, needs_cables)
        try:
            stage.open()
            for _ in range(options.rounds):
                script(stage, *stage.paired())
            stage.close()
        except TwinbookError as error:
            report.problems.append(str(error))


def _scenario(needs_cables: bool = False, partitions: int = 1) -> Callable[[Script], Script]:
    def register(script: Script) -> Script:
        SCENARIOS[script.__name__.replace("_", "-")] = Scenario(script, needs_cables, partitions)
        return script

    return register


@_scenario()
def kill_primary(stage: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` the primary."""
    with stage.fault(f"kill -9 {primary}"):
        stage.pair.kill(primary)
        stage.expect_primary(standby)
    stage.restart(primary)


@_scenario()
def freeze_primary(stage: FaultInjector, primary: str, standby: str) -> None:
    """Stop the primary dead, with its connections open, and later let it run again."""
    with stage.fault(f"freezing {primary}"):
        stage.pair.signal(primary, signal.SIGSTOP)
        stage.expect_primary(standby)
    stage.thaw(primary)


@_scenario(needs_cables=True)
def cut_off_primary(stage: FaultInjector, primary: str, standby: str) -> None:
    """Cut the primary off from the standby and the witness, but not from the client."""
    with stage.fault(f"cutting {primary} off from {standby} and the witness"):
        stage.set_reachable(primary, peer=False, witness=False)
        stage.expect_primary(standby)
    stage.note("mending the network")
    stage.set_reachable(primary, peer=True, witness=True)


@_scenario()
def kill_standby(stage: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` the standby."""
    with stage.fault(f"kill -9 {standby}"):
        stage.pair.kill(standby)
    stage.restart(standby)


@_scenario()
def freeze_standby(stage: FaultInjector, primary: str, standby: str) -> None:
    """Stop the standby dead, and later let it run again."""
    with stage.fault(f"freezing {standby}"):
        stage.pair.signal(standby, signal.SIGSTOP)
    stage.thaw(standby)


@_scenario()
def kill_both(stage: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` both nodes, and start them again."""
    with stage.fault("kill -9 both nodes"):
        stage.pair.kill(standby, primary)
        stage.restart(primary, standby)


@_scenario()
def kill_during_snapshot(stage: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` the primary while it is writing a snapshot."""
    with stage.fault(f"asking for a snapshot, to kill -9 {primary} in the middle of it"):
        stage.pair.wait(lambda: _freeze_in_snapshot(stage, primary), "a snapshot to catch")
        stage.pair.kill(primary)
        stage.expect_primary(standby)
    stage.restart(primary)


@_scenario(needs_cables=True)
def kill_during_catch_up(stage: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` a standby that is catching up; then the primary, which it must not replace."""
    pair, relay = stage.pair, stage.relays[standby, "replication"]
    with stage.fault(f"kill -9 {standby}"):
        pair.kill(standby)
    for victim in (standby, primary):
        stage.trade(1.0)
        relay.cut(after_bytes=2**15)
        stage.restart(standby)
        pair.wait(lambda: relay.is_cut, f"{standby} to be part of the way through catching up")
        with stage.fault(f"kill -9 {victim} while {standby} is catching up"):
            pair.kill(victim)
            relay.mend()
            if victim == primary:
                stage.expect_refusal(standby)
                stage.restart(primary)


@_scenario(needs_cables=True)
def witness_down(stage: FaultInjector, primary: str, standby: str) -> None:
    """Lose the witness: trading goes on, but roles cannot change until it is back."""
    with stage.fault("cutting both nodes off from the witness"):
        for name in (primary, standby):
            stage.set_reachable(name, peer=True, witness=False)
        stage.expect_refusal(standby)
    with stage.fault(f"kill -9 {primary}, with the witness still down"):
        stage.pair.kill(primary)
        stage.expect_refusal(standby)
        stage.note("the witness is back")
        for name in (primary, standby):
            stage.set_reachable(name, peer=True, witness=True)
        stage.expect_primary(standby)
    stage.restart(primary)


@_scenario()
def full_disk(stage: FaultInjector, primary: str, standby: str) -> None:
    """Make the primary's writes fail, by a limit on the size of its files."""
    stage.trade(1.0)
    with stage.fault(f"{primary} runs out of room to write"):
        process = psutil.Process(stage.pair.processes[primary].pid)
        process.rlimit(psutil.RLIMIT_FSIZE, (2**14, 2**14))
        if (status := stage.pair.wait_for_exit(primary)) != 1:
            raise TwinbookError(f"{primary} stopped with status {status}, and not 1")
        stage.note(f"{primary} stops, saying: {stage.pair.log(primary).splitlines()[-1]}")
        stage.expect_primary(standby)
    stage.restart(primary)


@_scenario()
def wiped_standby(stage: FaultInjector, primary: str, standby: str) -> None:
    """Replace the standby's disk with an empty one; once it has caught up, fail over to it."""
    with stage.fault(f"kill -9 {standby}, and wiping its data"):
        stage.pair.kill(standby)
        shutil.rmtree(stage.pair.folder / standby)
    stage.restart(standby)
    kill_primary(stage, *stage.paired())


@_scenario()
def switchover(stage: FaultInjector, primary: str, standby: str) -> None:
    """Promote the standby while both nodes are healthy."""
    with stage.fault(f"promoting {standby}"):
        stage.pair.venue.promote(standby)
        stage.expect_primary(standby)


@_scenario()
def repeated_failover(stage: FaultInjector, primary: str, standby: str) -> None:
    """Fail over four times in a row, each as soon as the pair is in sync again."""
    for script in (kill_primary, freeze_primary, kill_primary, switchover):
        script(stage, *stage.paired())


@_scenario(partitions=2)
def kill_partition_primary(stage: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` the primary of one partition, which fails over alone."""
    kill_primary(stage, primary, standby)


@_scenario(partitions=2)
def kill_partition(stage: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` both nodes of one partition, and start them again once the other has traded on."""
    with stage.fault(f"kill -9 {primary} and {standby}"):
        stage.pair.kill(standby, primary)
        stage.trade_elsewhere()
        stage.note("the other partition trades while this one has no node at all")
        stage.restart(primary, standby)


def _freeze_in_snapshot(stage: FaultInjector, name: str) -> bool:
    """Ask for a snapshot, and return whether the node is now frozen with it half written."""
    pair = stage.pair
    unfinished = pair.folder / name / "snapshots" / UNFINISHED

    def ask() -> None:
        with suppress(TwinbookError):
            pair.venue.take_snapshot()

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    while asking.is_alive() and not unfinished.exists():
        time.sleep(0.0002)
    pair.signal(name, signal.SIGSTOP)
    if unfinished.exists():
        return True
    pair.signal(name, signal.SIGCONT)
    return False
