"""The drill scenarios. Each starts with the pair in sync under load, and leaves both nodes up."""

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
from twinbook.engine.model.times import DAY, SECOND
from twinbook.journal.disk import UNFINISHED
from twinbook.ops.drill import funded, noisy_neighbour, shifted_clock
from twinbook.ops.drill.fault_injector import FaultInjector, Options
from twinbook.ops.drill.replicas import lose_site, replace_node
from twinbook.ops.drill.report import DrillReport
from twinbook.ops.harness.scratch_venue import ScratchVenue
from twinbook.ops.node.wiring import make_witness

Script = Callable[[FaultInjector, str, str], None]  # given the primary and the standby


class Scenario(NamedTuple):
    run: Callable[[ScratchVenue, Options, DrillReport], None]  # given a venue not yet started
    partitions: int = 1
    replicas: int = 0


SCENARIOS: dict[str, Scenario] = {}


def run_drill(options: Options, report: DrillReport, keep: Path | None = None) -> None:
    """Run the report's scenario on a scratch pair: in `keep`, or else in a temporary folder."""
    run, partitions, replica_count = SCENARIOS[report.scenario]
    with ExitStack() as cleanup:
        folder = keep or Path(
            cleanup.enter_context(tempfile.TemporaryDirectory(prefix="twinbook-"))
        )
        venue = ScratchVenue(folder, None, partitions, options.book, replica_count)
        run(cleanup.enter_context(venue), options, report)


def _scenario(
    needs_proxies: bool = False, partitions: int = 1, shifts_clocks: bool = False, replicas: int = 0
) -> Callable[[Script], Script]:
    def register(script: Script) -> Script:
        def run(venue: ScratchVenue, options: Options, report: DrillReport) -> None:
            if shifts_clocks:
                venue.command = shifted_clock.COMMAND
            injector = FaultInjector(venue, options, report, needs_proxies)
            with report.noting_errors():
                injector.start_nodes()
                injector.start_load()
                for _ in range(options.rounds):
                    script(injector, *injector.paired())
                injector.close()

        SCENARIOS[script.__name__.replace("_", "-")] = Scenario(run, partitions, replicas)
        return script

    return register


@_scenario()
def kill_primary(injector: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` the primary."""
    with injector.fault(f"kill -9 {primary}"):
        injector.pair.kill(primary)
        injector.expect_primary(standby)
    injector.restart(primary)


@_scenario()
def freeze_primary(injector: FaultInjector, primary: str, standby: str) -> None:
    """Suspend the primary, with its connections open, and later let it run again."""
    with injector.fault(f"freezing {primary}"):
        injector.pair.signal(primary, signal.SIGSTOP)
        injector.expect_primary(standby)
    injector.resume(primary)


@_scenario(needs_proxies=True)
def cut_off_primary(injector: FaultInjector, primary: str, standby: str) -> None:
    """Cut the primary off from the standby and the witness, but not from the client."""
    with injector.fault(f"cutting {primary} off from {standby} and the witness"):
        injector.set_reachable(primary, peer=False, witness=False)
        injector.expect_primary(standby)
    injector.note("restoring the network")
    injector.set_reachable(primary, peer=True, witness=True)


@_scenario()
def kill_standby(injector: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` the standby."""
    with injector.fault(f"kill -9 {standby}"):
        injector.pair.kill(standby)
    injector.restart(standby)


@_scenario()
def freeze_standby(injector: FaultInjector, primary: str, standby: str) -> None:
    """Suspend the standby, and later let it run again."""
    with injector.fault(f"freezing {standby}"):
        injector.pair.signal(standby, signal.SIGSTOP)
    injector.resume(standby)


@_scenario()
def kill_both(injector: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` both nodes, and start them again."""
    with injector.fault("kill -9 both nodes"):
        injector.pair.kill(standby, primary)
        injector.restart(primary, standby)


@_scenario()
def kill_during_snapshot(injector: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` the primary while it is writing a snapshot."""
    with injector.fault(f"asking for a snapshot, to kill -9 {primary} in the middle of it"):
        injector.pair.wait(lambda: _freeze_in_snapshot(injector, primary), "a snapshot to catch")
        injector.pair.kill(primary)
        injector.expect_primary(standby)
    injector.restart(primary)


@_scenario(needs_proxies=True)
def kill_during_catch_up(injector: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` a standby that is catching up; then the primary, which it must not replace."""
    pair, proxy = injector.pair, injector.proxies[standby, "replication"]
    with injector.fault(f"kill -9 {standby}"):
        pair.kill(standby)
    for killed in (standby, primary):
        injector.trade(1.0)
        proxy.cut(after_bytes=2**15)
        injector.restart(standby)
        pair.wait(lambda: proxy.is_cut, f"{standby} to be part of the way through catching up")
        with injector.fault(f"kill -9 {killed} while {standby} is catching up"):
            pair.kill(killed)
            proxy.restore()
            if killed == primary:
                injector.expect_refusal(standby)
                injector.restart(primary)


@_scenario(needs_proxies=True)
def witness_down(injector: FaultInjector, primary: str, standby: str) -> None:
    """Lose the witness: trading goes on, but roles cannot change until it is back."""
    with injector.fault("cutting both nodes off from the witness"):
        for name in (primary, standby):
            injector.set_reachable(name, peer=True, witness=False)
        injector.expect_refusal(standby)
    with injector.fault(f"kill -9 {primary}, with the witness still down"):
        injector.pair.kill(primary)
        injector.expect_refusal(standby)
        injector.note("the witness is back")
        for name in (primary, standby):
            injector.set_reachable(name, peer=True, witness=True)
        injector.expect_primary(standby)
    injector.restart(primary)


@_scenario()
def full_disk(injector: FaultInjector, primary: str, standby: str) -> None:
    """Make the primary's writes fail, by a limit on the size of its files."""
    injector.trade(1.0)
    with injector.fault(f"{primary} runs out of space to write"):
        process = psutil.Process(injector.pair.processes[primary].pid)
        process.rlimit(psutil.RLIMIT_FSIZE, (2**14, 2**14))
        if (status := injector.pair.wait_for_exit(primary)) != 1:
            raise TwinbookError(f"{primary} stopped with status {status}, and not 1")
        injector.note(f"{primary} stops, saying: {injector.pair.log(primary).splitlines()[-1]}")
        injector.expect_primary(standby)
    injector.restart(primary)


@_scenario()
def wiped_standby(injector: FaultInjector, primary: str, standby: str) -> None:
    """Replace the standby's disk with an empty one; once it has caught up, fail over to it."""
    with injector.fault(f"kill -9 {standby}, and wiping its data"):
        injector.pair.kill(standby)
        shutil.rmtree(injector.pair.folder / standby)
    injector.restart(standby)
    kill_primary(injector, *injector.paired())


@_scenario()
def old_witness(injector: FaultInjector, primary: str, standby: str) -> None:
    """Put the witness back from a copy that lists a standby which has since fallen behind."""
    pair, witness = injector.pair, make_witness(injector.pair.venue.settings)
    assert witness
    injector.note("copying the witness's record")
    copy = witness.read()
    assert copy
    pair.wait(lambda: witness.read() != copy, "the primary to note its progress at the witness")
    with injector.fault(f"stopping {standby}"):
        pair.stop(standby)
    with injector.fault(f"kill -9 {primary}, and putting the copy back"):
        pair.kill(primary)
        witness.swap(witness.read(), copy)
        injector.restart(standby)
        pair.wait_for_status(standby, lambda now: "an old record" in now.note, "to notice")
        injector.expect_refusal(standby)
        injector.restart(primary)
        injector.expect_primary(primary)


@_scenario(shifts_clocks=True)
def clock_jump(injector: FaultInjector, primary: str, standby: str) -> None:
    """Put the primary's clock a year ahead; then fail over to a standby that is a day ahead."""
    folder = injector.pair.folder
    with injector.fault(f"putting {primary}'s clock a year ahead"):
        shifted_clock.shift_clock(folder, primary, 365 * DAY)
        _expect_true_time(injector, primary)
    shifted_clock.shift_clock(folder, primary, 0)
    with injector.fault(f"putting {standby}'s clock a day ahead, and kill -9 {primary}"):
        shifted_clock.shift_clock(folder, standby, DAY)
        injector.pair.kill(primary)
        injector.expect_primary(standby)
        _expect_true_time(injector, standby)
    shifted_clock.shift_clock(folder, standby, 0)
    injector.restart(primary)


@_scenario()
def switchover(injector: FaultInjector, primary: str, standby: str) -> None:
    """Promote the standby while both nodes are healthy."""
    with injector.fault(f"promoting {standby}"):
        injector.pair.venue.promote(standby)
        injector.expect_primary(standby)


@_scenario()
def repeated_failover(injector: FaultInjector, primary: str, standby: str) -> None:
    """Fail over four times in a row, each as soon as the pair is in sync again."""
    for script in (kill_primary, freeze_primary, kill_primary, switchover):
        script(injector, *injector.paired())


@_scenario(partitions=2)
def kill_partition_primary(injector: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` the primary of one partition, which fails over alone."""
    kill_primary(injector, primary, standby)


@_scenario(partitions=2)
def kill_partition(injector: FaultInjector, primary: str, standby: str) -> None:
    """`kill -9` both nodes of one partition, and start them again once the other has traded on."""
    with injector.fault(f"kill -9 {primary} and {standby}"):
        injector.pair.kill(standby, primary)
        injector.trade_elsewhere()
        injector.note("the other partition trades while this one has no node at all")
        injector.restart(primary, standby)


def funded_failover(venue: ScratchVenue, options: Options, report: DrillReport) -> None:
    """`kill -9` the primary while funded accounts trade, and check their balances."""
    funded.prepare(venue)
    injector = FaultInjector(venue, options, report, use_proxies=False)
    with report.noting_errors():
        injector.start_nodes()
        client = funded.FundedClient(injector)
        for _ in range(options.rounds):
            kill_primary(injector, *injector.paired())
        injector.close()
        report.problems += client.problems()


_scenario(replicas=1)(lose_site)
_scenario(replicas=1)(replace_node)
SCENARIOS["funded-failover"] = Scenario(funded_failover)
SCENARIOS["noisy-neighbour"] = Scenario(noisy_neighbour.run)


def _expect_true_time(injector: FaultInjector, name: str) -> None:
    """Check that a primary says that its clock is wrong, and journals the true time."""
    status = injector.pair.wait_for_status(name, lambda now: "steady" in now.note, "to notice")
    injector.note(f"{name} says: {status.note}")
    before = time.time_ns()
    injector.trade()
    venue_time = injector.pair.venue.vitals(name).venue_time
    if not before - SECOND < venue_time < time.time_ns() + SECOND:
        raise TwinbookError(f"the venue's time is off by {(venue_time - before) / SECOND:,.0f} s")


def _freeze_in_snapshot(injector: FaultInjector, name: str) -> bool:
    """Ask for a snapshot, and return whether the node is now frozen with it half written."""
    pair = injector.pair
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
