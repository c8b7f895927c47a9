"""`twinbook drill` and `twinbook demo`: faults and switchovers on a running pair, with a report."""

import json
import statistics
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from twinbook.cli import options
from twinbook.cli.options import YesOption, confirm
from twinbook.cli.terminal import print_wrapped
from twinbook.engine.errors import InputError

if TYPE_CHECKING:
    from twinbook.ops.drill.report import DrillReport


class WitnessKind(StrEnum):
    FILE = "file"
    ETCD = "etcd"


def drill(
    scenario: Annotated[
        str | None, typer.Argument(metavar="SCENARIO", help="Such as kill-primary; see --list.")
    ] = None,
    list_scenarios: Annotated[bool, typer.Option("--list", help="Name the scenarios.")] = False,
    as_json: options.JsonOption = False,
    rounds: Annotated[
        int, typer.Option(metavar="N", min=1, help="How many times to cause the fault.")
    ] = 1,
    rate: Annotated[float, typer.Option(metavar="N", min=1000, help="Commands a second.")] = 50_000,
    witness: Annotated[
        WitnessKind, typer.Option(help="Who decides a failover; etcd must be installed.")
    ] = WitnessKind.FILE,
    durability: options.DurabilityOption = options.Durability.DISK,
    keep: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Leave data and logs in this new folder.")
    ] = None,
    book: options.BookOption = "pin",
    config: Annotated[
        Path | None,
        options.config_option(f"For switchover: the live venue to drill; {options.FOUND_CONFIG}."),
    ] = None,
    scratch: Annotated[
        bool, typer.Option("--scratch", help="Drill a scratch pair, even if a venue is found.")
    ] = False,
    partition: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Of a live venue, only this one; by default each in turn."
        ),
    ] = None,
    yes: YesOption = False,
    scale: Annotated[
        float,
        typer.Option(
            metavar="X", min=0.001, max=1, help="For noisy-neighbour: make each flood smaller."
        ),
    ] = 1.0,
    max_wait_ms: Annotated[
        float,
        typer.Option(
            metavar="MS",
            min=0,
            help="For noisy-neighbour: how long an order may wait, beyond the longest command.",
        ),
    ] = 100.0,
) -> None:
    """Start a scratch pair, put load on it, cause a fault, and check every event.

    `switchover` drills a live venue instead, if one is named or found and you agree. It sends
    that venue no orders.
    """
    from twinbook.ops.drill.fault_injector import Options
    from twinbook.ops.drill.report import DrillReport
    from twinbook.ops.drill.scenarios import SCENARIOS, run_drill

    if list_scenarios:
        print("\n".join(SCENARIOS))
        return
    if scenario not in SCENARIOS:
        problem = f"there is no scenario {scenario!r}" if scenario else "name a scenario"
        raise InputError(f"{problem}; choose from {', '.join(SCENARIOS)}")
    chosen = Options(witness, durability, rate, rounds, scale, max_wait_ms, book)
    is_for_scratch = bool(scratch or keep) or chosen != Options()
    is_asked = sys.stdin.isatty() and not yes  # --yes alone has always meant a scratch pair
    if scenario == "switchover" and (partition or is_asked) and not is_for_scratch:
        config = config or options.find_config()
    if partition and config is None:
        raise InputError("--partition is for a live venue, with -c")
    report = DrillReport(scenario, _log_note if as_json else _print_note)
    if scenario == "noisy-neighbour":
        if rate != Options.rate:
            raise InputError("noisy-neighbour floods at no set rate; use --scale")
    elif (scale, max_wait_ms) != (Options.scale, Options.max_wait_ms):
        raise InputError("--scale and --max-wait-ms are for noisy-neighbour")
    if config is None:
        _compile(book)
        run_drill(chosen, report, keep)
    elif is_for_scratch:
        raise InputError(
            "--rounds, --rate, --witness, --durability, --book, --scratch and --keep"
            " do not go with -c"
        )
    else:
        _drill_live(config, partition, report, yes)
    _finish(report, as_json)


def demo(book: options.BookOption = "pin") -> None:
    """Start a pair, trade, kill the primary, show that nothing was lost, and clean up."""
    from twinbook.ops.drill.fault_injector import Options
    from twinbook.ops.drill.report import DrillReport
    from twinbook.ops.drill.scenarios import run_drill

    _compile(book)
    print("A primary, a hot standby and a client, as real processes in a temporary folder.\n")
    report = DrillReport("kill-primary", _print_note)
    run_drill(Options(book=book), report)
    _finish(report, as_json=False)


def _compile(book: str) -> None:
    """Do here, where the user is told of it, what the nodes would do on their first start."""
    from twinbook.engine import matcher
    from twinbook.replication.access import entitlements

    matcher.warm_up(book)
    entitlements.warm_up()


def _drill_live(config: Path, partition: str | None, report: "DrillReport", yes: bool) -> None:
    from twinbook.ops.drill.live import drill_live_switchover, find_standby
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue

    if report.scenario != "switchover":
        raise InputError("only `switchover` can be drilled on a live venue; leave out -c")
    venue = Venue(load_venue(config))
    pairs = [venue.partition(partition)] if partition else venue.partitions
    changes = ", ".join(f"{find_standby(each).name} the primary of {each.title}" for each in pairs)
    confirm(f"This makes {changes}, which is live ({config}). Clients will see a short pause.", yes)
    for pair in pairs:
        drill_live_switchover(pair, report)


def _print_note(at_s: float, text: str) -> None:
    print_wrapped(f"{at_s:8.3f} s  ", text)


def _log_note(at_s: float, text: str) -> None:
    print(f"{at_s:8.3f} s  {text}", file=sys.stderr, flush=True)


def _finish(report: "DrillReport", as_json: bool) -> None:
    if as_json:
        print(json.dumps(report.as_json(), indent=2))
    else:
        _print_summary(report)
    for problem in report.problems:
        print(f"twinbook: {problem}", file=sys.stderr)
    if not report.passed:
        raise typer.Exit(1)


def _print_summary(report: "DrillReport") -> None:
    print()
    if report.floods:
        print(f"{'flood':26}{'its longest command':>22}{'longest wait of another':>26}")
        for flood in report.floods:
            times = f"{flood.longest_command_ms:19.1f} ms{flood.longest_wait_ms:23.1f} ms"
            print(f"{flood.kind:26}{times}")
        print()
    if pauses := report.pauses_ms:
        several = f" (median of {len(pauses)}: {statistics.median(pauses):.0f} ms)" * (
            len(pauses) > 1
        )
        print(f"Longest pause seen by the client: {max(pauses):.0f} ms{several}")
    for each in report.other_partitions:
        print(
            f"{each.partition} went on trading: {each.answered:,} commands,"
            f" longest pause {each.pause_ms:.0f} ms"
        )
    if result := report.reconciliation:
        print(f"{result.commands:,} commands sent and {result.events:,} events checked")
        print(f"lost {result.lost}, repeated {result.repeated}, altered {result.altered}")
    if report.passed and report.set_aside:
        print(f"Passed: the {report.set_aside:,} commands that the replica lacked are set aside.")
    else:
        print("Passed: nothing was lost." if report.passed else "FAILED")
