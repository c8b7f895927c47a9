"""`twinbook snapshot`: the snapshots in a data folder. The commands here only read."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from twinbook.cli import options
from twinbook.cli.audit import options as audit
from twinbook.cli.help import App
from twinbook.engine.errors import InputError

if TYPE_CHECKING:
    from twinbook.ops.audit.formatting import Report
    from twinbook.snapshot.data_folder import DataFolder

app = App("Take, list, inspect, compare and verify snapshots.")

AtOption = Annotated[int | None, typer.Option(metavar="SEQ", help="The snapshot at this command.")]


@app.command("list")
def list_(
    datadir: audit.SnapshotsArgument,
    format: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """List the snapshots, oldest first."""
    from twinbook.ops.audit.snapshots import list_snapshots

    _print_with_problems(list_snapshots(audit.open_snapshots(datadir)), format, as_json)


@app.command()
def show(
    datadir: audit.SnapshotsArgument,
    at: AtOption = None,
    view: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {audit.STATE_VIEWS}.")
    ] = "depth",
    levels: audit.LevelsOption = None,
    format: options.FormatOption = None,
    as_json: options.JsonOption = False,
    out: audit.OutOption = None,
    plot: audit.PlotOption = None,
    symbol: audit.SymbolsOption = None,
    account: audit.AccountsOption = None,
    order: audit.OrdersOption = None,
) -> None:
    """Show what a snapshot holds; by default the newest one's price levels."""
    from twinbook.cli.audit.tables import open_output, print_report
    from twinbook.ops.audit import views
    from twinbook.ops.audit.snapshots import choose_snapshot, describe_header

    folder = audit.open_snapshots(datadir)
    snapshot = folder.snapshots.read(choose_snapshot(folder, at))
    selection = audit.selection_of(symbol, account, order)
    if path := audit.image_path_of(plot, out, bool(format or as_json)):
        from twinbook.cli.audit.drawing import draw_state

        draw_state(path, snapshot.image, snapshot.header.time, view, selection, levels)
        return
    report = views.report(snapshot.image, view, selection, levels)
    facts = describe_header(snapshot.header)
    with open_output(out, format, as_json) as output:
        print_report(output, report, facts)


@app.command()
def diff(
    datadir: audit.SnapshotsArgument,
    other: Annotated[
        Path | None, typer.Argument(metavar="[OTHER]", help="Another node's data, or a snapshot.")
    ] = None,
    first: Annotated[
        int | None, typer.Option("--at", "--from", metavar="SEQ", help="The first snapshot.")
    ] = None,
    second: Annotated[
        int | None, typer.Option("--to", metavar="SEQ", help="The second snapshot.")
    ] = None,
    format: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compare two snapshots: a node's two newest, or the newest that two nodes both have.

    Two at the same command must be equal, or the exit status is 1.
    """
    from twinbook.cli.audit.tables import open_output, print_report
    from twinbook.ops.audit.differences import compare
    from twinbook.ops.audit.state import StateView

    ours = audit.open_snapshots(datadir)
    folders = (ours, audit.open_snapshots(other) if other and other != datadir else ours)
    first, second = _pair(*folders, first, second)
    one, two = folders[0].snapshots.read(first), folders[1].snapshots.read(second)
    equal = all(
        getattr(one.header, name) == getattr(two.header, name)
        for name in ("venue", "position", "event_digest", "state_hash")
    )
    with open_output(None, format, as_json) as output:
        report = compare(StateView(one.image), StateView(two.image))
        print_report(output, report, {"first_seq": first, "second_seq": second, "equal": equal})
    if first == second and not equal:
        what = "history" if one.header.state_hash == two.header.state_hash else "state"
        print(f"twinbook: the snapshots at {first} differ in their {what}", file=sys.stderr)
        raise typer.Exit(1)


@app.command()
def verify(
    datadir: audit.SnapshotsArgument,
    at: AtOption = None,
    book: options.BookOption = "pin",
    format: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Check each snapshot's checksum and invariants, and that a replay gives the same state."""
    from twinbook.ops.audit.formatting import Report
    from twinbook.ops.audit.snapshots import RESULT_COLUMNS, Verifier, choose_snapshot

    folder = audit.open_snapshots(datadir)
    seqs = folder.snapshots.seqs() if at is None else [choose_snapshot(folder, at)]
    if not seqs:
        print(f"twinbook: {datadir} has no snapshot to verify", file=sys.stderr)
    with audit.journal_progress(folder, "verifying") as progress:
        rows = list(Verifier(folder, book, progress).results(seqs))
    _print_with_problems(Report("snapshots", RESULT_COLUMNS, rows), format, as_json)


def _pair(
    ours: "DataFolder", theirs: "DataFolder", first: int | None, second: int | None
) -> tuple[int, int]:
    """Fill in the snapshots that the user left open."""
    from twinbook.ops.audit.snapshots import choose_snapshot

    if ours is theirs:
        second = choose_snapshot(ours, second)
        earlier = [seq for seq in ours.snapshots.seqs() if seq < second]
        if first is None and not earlier:
            raise InputError(f"{ours.path} has no snapshot before {second} to compare it with")
        return choose_snapshot(ours, earlier[-1] if first is None else first), second
    shared = set(ours.snapshots.seqs()) & set(theirs.snapshots.seqs())
    given = [seq for seq in (first, second) if seq is not None] or sorted(shared)[-1:]
    if not given and len(ours.snapshots.seqs()) == len(theirs.snapshots.seqs()) == 1:
        given = ours.snapshots.seqs() + theirs.snapshots.seqs()
    if not given:
        raise InputError(
            "the two have no snapshot at the same command; name them with --at and --to"
        )
    return choose_snapshot(ours, given[0]), choose_snapshot(theirs, given[-1])


def _print_with_problems(report: "Report", format: str | None, as_json: bool) -> None:
    from twinbook.cli.audit.tables import open_output, print_report

    problems = [row for row in report.rows if row.get("problem")]
    with open_output(None, format, as_json) as output:
        print_report(output, report, {"ok": not problems} if as_json else None)
    for row in problems:
        print(f"twinbook: at {row['seq']}: {row['problem']}", file=sys.stderr)
    raise typer.Exit(bool(problems))
