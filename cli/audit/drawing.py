"""The work of `--plot`: what `replay` and `snapshot show` draw, and what they refuse to."""

from pathlib import Path

from twinbook.cli.audit.options import journal_progress
from twinbook.cli.audit.replay_runner import Replay, print_notice
from twinbook.cli.audit.session import MAX_INSTRUMENTS, Session
from twinbook.engine.errors import InputError
from twinbook.engine.image import Image
from twinbook.ops.audit.playback import StopPoint
from twinbook.ops.audit.selection import Selection


def draw_state(
    path: Path, image: Image, time: int, view: str, selection: Selection, levels: int | None
) -> None:
    """Draw a state's books."""
    from twinbook.cli.audit import plots

    if view != "depth":
        raise InputError(f"the view {view} cannot be drawn; depth can")
    _check_selection(selection)
    _report(path, plots.draw_depth(path, image, time, selection, levels))


def draw_replay(path: Path, replay: Replay, view: str, levels: int | None) -> None:
    """Draw the books at the end of a replay, or the trades and the spread all through it."""
    from twinbook.cli.audit import plots

    if view not in ("depth", "trades"):
        raise InputError(f"the view {view} cannot be drawn; trades and depth can")
    if replay.has_checks or replay.follow:
        raise InputError("an image takes no check and no --follow")
    _check_selection(replay.selection)
    if view == "depth":
        image, _ = replay.image([])
        time = int(image.tables["venue"]["time"][0])
        draw_state(path, image, time, view, replay.selection, levels)
        return
    playback = replay.begin()
    playback.skip(StopPoint((replay.first or 1) - 1, replay.until.time))
    session = Session(playback, replay.selection.symbols)
    with journal_progress(replay.folder, "replaying") as progress:
        for seq in session.follow(replay.until, replay.since):
            progress(seq)
    replay.selection.require_names(playback.matcher.catalog)
    plots.draw_session(path, session, playback.matcher.image())
    _report(path, len(session.left_out))


def _check_selection(selection: Selection) -> None:
    if selection.accounts or selection.orders or selection.kinds:
        raise InputError("an image shows whole books, so --symbol is its only filter")
    if len(set(selection.symbols)) > MAX_INSTRUMENTS:
        raise InputError(f"an image shows at most {MAX_INSTRUMENTS} symbols")


def _report(path: Path, left_out: int) -> None:
    more = f", without {left_out:,} more of the instruments; --symbol chooses" * bool(left_out)
    print_notice(f"wrote {path}{more}")
