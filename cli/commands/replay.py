"""`twinbook replay`: a journal's events and states again, checks on them, and shrinking."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinbook.cli import options
from twinbook.cli.audit import options as audit
from twinbook.engine.errors import InputError, TwinbookError

if TYPE_CHECKING:
    from twinbook.cli.audit.replay_runner import Replay

_CHECKS = "Checks, which print only a verdict unless a view, format or filter is given"


def _check_option(name: str, help: str, **more: Any) -> Any:
    return typer.Option(name, help=help, rich_help_panel=_CHECKS, **more)


def _shrink_option(name: str, metavar: str, help: str, **more: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=help, rich_help_panel="Shrinking", **more)


DataArguments = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATADIR...",
        help="A node's data folder, a backup, or a journal alone. One for each partition, or the"
        " venue's own folder, merges them by time.",
    ),
]
ViewOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="events (the default), trades, commands, life (of one --order), statement (of an"
        f" --account); or the state at the end of the range: {audit.STATE_VIEWS}.",
    ),
]
SnapshotOption = Annotated[
    int | None,
    typer.Option(metavar="SEQ", help="Begin after this snapshot.", rich_help_panel=audit.RANGE),
]
FollowOption = Annotated[
    bool,
    typer.Option(
        "--follow", "-f", help="Go on as a live node writes.", rich_help_panel=audit.RANGE
    ),
]


def replay(
    datadirs: DataArguments,
    view: ViewOption = None,
    format: options.FormatOption = None,
    as_json: options.JsonOption = False,
    out: audit.OutOption = None,
    plot: audit.PlotOption = None,
    levels: audit.LevelsOption = None,
    book: options.BookOption = "pin",
    first: audit.FromOption = None,
    from_time: audit.FromTimeOption = None,
    from_snapshot: SnapshotOption = None,
    until: audit.UntilOption = None,
    until_time: audit.UntilTimeOption = None,
    follow: FollowOption = False,
    symbol: audit.SymbolsOption = None,
    account: audit.AccountsOption = None,
    order: audit.OrdersOption = None,
    event: audit.EventsOption = None,
    verify: Annotated[
        bool,
        _check_option("--verify", "Compare with the live events' digests, and with each snapshot."),
    ] = False,
    check_invariants: Annotated[
        bool, _check_option("--check-invariants", "Stop at the first command that breaks one.")
    ] = False,
    check_every: Annotated[
        int | None,
        _check_option(
            "--check-every", "Look at the invariants every N commands.", metavar="N", min=1
        ),
    ] = None,
    compare_books: Annotated[
        bool,
        _check_option("--compare-books", "Stop at the first command on which the books differ."),
    ] = False,
    shrink: Annotated[
        Path | None,
        _shrink_option(
            "--shrink",
            "DIR",
            "Cut the journal down to a few commands that still fail --check-invariants,"
            " --compare-books or --test, and write them to this new folder.",
        ),
    ] = None,
    test: Annotated[
        str | None,
        _shrink_option(
            "--test", "COMMAND", "A shell command that fails on the case in $TWINBOOK_CASE."
        ),
    ] = None,
    test_timeout: Annotated[
        float,
        _shrink_option(
            "--test-timeout",
            "SECONDS",
            "The longest that one run of --test may take.",
            min=0.001,
            max=1e6,
        ),
    ] = 600,
) -> None:
    """Print the journal's events again, or the state at any moment, or check them.

    It only reads, and works beside a live node. --plot draws the trades and the spread over time,
    or with --view depth the book at the end.
    """
    from twinbook.cli.audit.merged_replay import MergedReplay
    from twinbook.cli.audit.replay_runner import Replay
    from twinbook.cli.audit.tables import open_output
    from twinbook.ops.audit.folders import partition_folders
    from twinbook.ops.audit.snapshots import choose_snapshot

    folders = partition_folders(datadirs)
    folder, *others = folders.values()
    _refuse(
        bool(others) and (first, from_snapshot, until) != (None, None, None),
        "each partition numbers its own commands; give --until-time or one DATADIR",
    )
    _refuse(bool(others and (follow or shrink or test)), "--follow and --shrink take one DATADIR")
    if from_snapshot is not None:
        _refuse(first is not None, "--from and --from-snapshot do not go together")
        folder.snapshots.header(choose_snapshot(folder, from_snapshot))
        first = from_snapshot + 1
    _refuse(
        first is not None and until is not None and until < first - 1, "--until is before --from"
    )
    image = audit.image_path_of(plot, out, bool(format or as_json))
    _refuse(bool(others and image), "an image is of one partition; name one DATADIR")
    _refuse(follow and as_json, "--follow never ends a JSON document; give --format jsonl")
    end = audit.stop_point_of(until, until_time)
    runner = Replay(
        folder=folder,
        book=book,
        first=first,
        since=audit.start_time_of(from_time, first, end),
        until=end,
        follow=follow,
        selection=audit.selection_of(symbol, account, order, event),
        verify=verify,
        invariant_stride=check_every or (1 if check_invariants else None),
        compare_books=compare_books,
    )
    runners = {name: runner.of_folder(each) for name, each in folders.items()}
    runner, *_ = runners.values()
    combined = MergedReplay(runners) if others else runner
    wants_rows = any([view, format, out, plot, levels, symbol, account, order, event])
    if shrink or test:
        _refuse(
            wants_rows or follow or verify or as_json,
            "--shrink takes no view, filter, --follow, --verify or --json",
        )
        _shrink(runner, shrink, test, test_timeout)
    elif runner.has_checks and not wants_rows:
        _print_verdict(combined.results, as_json)
    elif image:
        from twinbook.cli.audit.drawing import draw_replay

        _check_view(runner, view or "trades", levels, image)
        draw_replay(image, runner, view or "trades", levels)
    else:
        _check_view(runner, view or "events", levels, out)
        with open_output(out, format, as_json) as output:
            combined.show(view or "events", output, levels)


def _print_verdict(run_checks: Callable[[], Iterable[str]], as_json: bool) -> None:
    from twinbook.ops.audit.checks import Finding

    if not as_json:
        for result in run_checks():
            print(result, flush=True)
        return
    verdict: dict[str, Any] = {"ok": False, "results": [], "problem": None, "seq": None}
    try:
        verdict["results"].extend(run_checks())
    except InputError:
        raise
    except TwinbookError as error:
        findings = (each for each in (error, error.__cause__) if isinstance(each, Finding))
        seq = next((each.seq for each in findings), None)
        print(json.dumps(verdict | {"problem": str(error), "seq": seq}, indent=2))
        raise
    print(json.dumps(verdict | {"ok": True}, indent=2))


def _check_view(runner: "Replay", view: str, levels: int | None, out: Path | None) -> None:
    from twinbook.cli.audit.replay_runner import VIEWS
    from twinbook.ops.audit import views

    _refuse(view not in VIEWS, f"there is no view {view!r}; choose from {', '.join(VIEWS)}")
    is_state = view in views.VIEWS
    _refuse(
        runner.follow and (is_state or bool(out)), "--follow prints history, to standard output"
    )
    _refuse(levels is not None and not is_state, "--levels is for a book, such as --view depth")
    _refuse(bool(runner.selection.kinds) and view != "events", "--event is for --view events")
    _refuse(view == "commands" and runner.has_checks, "--view commands runs no matcher to check")
    _refuse(
        view == "life" and len(runner.selection.orders) != 1, "--view life needs one --order ID"
    )

    wanted = runner.selection
    _refuse(
        view == "statement" and (not wanted.accounts or bool(wanted.symbols or wanted.orders)),
        "--view statement needs --account NAME, and takes no other filter",
    )


def _shrink(runner: "Replay", folder: Path | None, test: str | None, timeout_s: float) -> None:
    from twinbook.cli.audit.shrink_runner import CommandTrial, shrink
    from twinbook.ops.audit.case import Case
    from twinbook.ops.audit.folders import require_unused
    from twinbook.ops.audit.trials import EngineTrial

    if folder is None:
        raise InputError("--test is for --shrink DIR")
    _refuse(
        bool(test) == runner.has_checks,
        "--shrink needs --check-invariants or --compare-books, or else --test",
    )
    require_unused(folder)
    case = Case.load(runner.begin(), runner.until)
    if test:
        shrink(case, CommandTrial(test, timeout_s), folder)
    else:
        shrink(
            case,
            EngineTrial(runner.book, bool(runner.invariant_stride), runner.compare_books),
            folder,
        )


def _refuse(condition: bool, message: str) -> None:
    if condition:
        raise InputError(message)
