"""`twinbook journal`: the journal in a data folder. Each command only reads."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinbook.cli import options
from twinbook.cli.audit import options as audit
from twinbook.cli.help import App
from twinbook.engine.errors import InputError

if TYPE_CHECKING:
    from twinbook.journal.frames import Frame
    from twinbook.ops.audit.journals import Head, Verification

app = App("Print, verify and compare journals.")


@app.command()
def dump(
    datadir: audit.DataArgument,
    frames: Annotated[
        bool, typer.Option("--frames", help="One row for each frame, with its place and its hash.")
    ] = False,
    format: options.FormatOption = None,
    as_json: options.JsonOption = False,
    out: audit.OutOption = None,
    first: audit.FromOption = None,
    from_time: audit.FromTimeOption = None,
    until: audit.UntilOption = None,
    until_time: audit.UntilTimeOption = None,
    symbol: audit.SymbolsOption = None,
    account: audit.AccountsOption = None,
    order: audit.OrdersOption = None,
) -> None:
    """Print the commands as they were journaled, without matching them."""
    from twinbook.cli.audit.tables import open_output, print_batches
    from twinbook.ops.audit.dump import COMMAND_COLUMNS, FRAME_COLUMNS, command_rows, frame_rows
    from twinbook.ops.audit.playback import first_command_from

    folder, end = audit.open_folder(datadir), audit.stop_point_of(until, until_time)
    if since := audit.start_time_of(from_time, first, end):
        first = first_command_from(folder, since)
    if frames and (symbol or account or order):
        raise InputError("--frames takes no filter")
    with open_output(out, format, as_json) as output:
        if frames:
            print_batches(output, "frames", FRAME_COLUMNS, frame_rows(folder, first or 1, end))
        else:
            rows = command_rows(folder, first or 1, end, audit.selection_of(symbol, account, order))
            print_batches(output, "commands", COMMAND_COLUMNS, rows)


@app.command()
def verify(
    datadir: audit.DataArgument,
    head: Annotated[
        list[str] | None,
        typer.Option(metavar="SEQ:HASH", help="A head kept earlier, which the journal must hold."),
    ] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Check every checksum and link, name any damage, and print the head for an auditor to keep.

    In a venue's folder it checks each node's journal; with --head, that of the furthest node.
    """
    from twinbook.ops.audit.folders import journal_folders
    from twinbook.ops.audit.journals import Head, verify_journal

    kept = [Head.parse(text) for text in head or ()]
    folders = [audit.open_folder(datadir)] if kept else journal_folders(datadir)
    results = []
    for folder in folders:
        with audit.journal_progress(folder, "verifying") as progress:
            survey = verify_journal(folder, kept, progress)
        results.append({"folder": str(folder.path)} | _verification_facts(survey))
        where = f"{folder.path}: " * (len(folders) > 1)
        if not as_json:
            print("".join(f"{where}{line}\n" for line in _verification_lines(survey, kept)), end="")
        for fault in survey.faults:
            print(f"twinbook: {where}{fault}", file=sys.stderr)
    is_sound = all(each["ok"] for each in results)
    if as_json:
        whole = results[0] if len(results) == 1 else {"ok": is_sound, "journals": results}
        print(json.dumps(whole, indent=2))
    raise typer.Exit(not is_sound)


def _verification_facts(survey: "Verification") -> dict[str, Any]:
    return {
        "ok": not survey.faults,
        "venue": survey.venue and str(survey.venue),
        "first_seq": survey.first_seq,
        "last_seq": survey.head and survey.head.seq,
        "frames": survey.frames,
        "segments": survey.segments,
        "head": survey.head and str(survey.head),
        "faults": [
            {"message": str(fault), **(fault.place._asdict() if fault.place else {})}
            for fault in survey.faults
        ],
    }


def _verification_lines(survey: "Verification", kept: "list[Head]") -> Iterator[str]:
    if survey.head:
        yield f"venue {survey.venue}"
        yield f"commands {survey.first_seq} to {survey.head.seq} are sound"
        if not survey.faults:
            yield from (f"it holds the head kept at {each.seq}" for each in kept)
            yield f"head {survey.head}"


@app.command()
def diff(
    datadir: audit.DataArgument,
    other: Annotated[
        Path | None,
        typer.Argument(
            metavar="[OTHER]", help="Another journal; without it, DATADIR must hold two nodes'."
        ),
    ] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Find the first frame where two journals differ. It is no difference that one is longer."""
    from twinbook.ops.audit.folders import journal_folders
    from twinbook.ops.audit.journals import compare_journals

    folders = list(map(audit.open_folder, (datadir, other))) if other else journal_folders(datadir)
    if len(folders) != 2:
        held = ", ".join(str(each.journal) for each in folders)
        raise InputError(f"name two journals to compare; {datadir} holds {held}")
    ours, theirs = folders
    with audit.journal_progress(ours, "comparing") as progress:
        found = compare_journals(ours.journal, theirs.journal, progress)
    sides = [
        {"folder": str(folder.path), "last_seq": end, "next_frame": frame and _describe(frame)}
        for folder, end, frame in zip(folders, found.ends, found.frames, strict=True)
    ]
    if as_json:
        facts = {"differ": found.diverges, "same_through": found.shared, "journals": sides}
        print(json.dumps(facts, indent=2))
    else:
        differ = f"They differ from the frame at command {found.shared + 1}."
        print(differ if found.diverges else f"They are the same through command {found.shared}.")
        for side, frame in zip(sides, found.frames, strict=True):
            print(f"{side['folder']} ends at command {side['last_seq']}")
            if frame and found.diverges:
                print(
                    "  " + ", ".join(f"{name} {value}" for name, value in _describe(frame).items())
                )
    raise typer.Exit(found.diverges)


def _describe(frame: "Frame") -> dict[str, Any]:
    from twinbook.ops.audit.formatting import format_optional_time

    facts = {"first_seq": frame.first_seq, "last_seq": frame.last_seq, "epoch": frame.epoch}
    return facts | {"time": format_optional_time(frame.time), "hash": frame.end.hash.hex()}
