"""The reading of the event and command records that a query wants, a batch at a time."""

import logging
from collections.abc import Collection, Generator, Iterator
from contextlib import closing

import numpy as np

from twinbook.engine.model.events import without_answers
from twinbook.engine.records import BY_LEGS, Action
from twinbook.engine.structs import Rows
from twinbook.journal.cursor import Cursor
from twinbook.journal.frames import Frame
from twinbook.ops.analysis.command_columns import CommandBatch, CommandDecoder
from twinbook.ops.analysis.queries import Query
from twinbook.ops.audit.frame_reader import frames_of
from twinbook.ops.audit.playback import ENDLESS, Playback, StopPoint, snapshot_before
from twinbook.snapshot.data_folder import DataFolder

log = logging.getLogger("twinbook.audit")

PART_COMMANDS = 2**13

_CATALOG_CHANGES = (Action.LIST_INSTRUMENT.value, Action.OPEN_ACCOUNT.value, Action.DELIST.value)


def begin(folder: DataFolder, book: str, query: Query) -> Playback:
    """Return a playback that stands before all that a query wants, and as near as it can."""
    before_seq = StopPoint(max(0, query.from_seq - 1), query.until.time)
    snapshot = snapshot_before(folder, before_seq)
    if query.from_time:
        before_time = StopPoint(query.until.seq, query.from_time - 1)
        snapshot = max(snapshot, snapshot_before(folder, before_time))
    playback = Playback(folder, book, snapshot, query.follow)
    playback.require_start_by(query.until)
    if playback.start > snapshot:
        if query.from_seq:
            playback.require_start_by(before_seq)
        log.warning("the journal is shortened: replaying from the snapshot at %d", playback.start)
    return playback


def event_batches(playback: Playback, query: Query) -> Generator[Rows, None, None]:
    """Yield the wanted events. Each batch is valid until the next."""
    for events in _all_events(playback, query.until):
        if query.from_seq or query.from_time:
            is_late = (events["seq"] >= query.from_seq) & (events["time"] >= query.from_time)
            events = events if is_late.all() else np.compress(is_late, events)
        if len(events):
            yield query.selection.pick(without_answers(events), playback.matcher.catalog)
    _conclude(playback, query, playback.seq if playback.has_ended else ENDLESS)


def command_batches(
    playback: Playback, query: Query, actions: Collection[int]
) -> Generator[CommandBatch, None, None]:
    """Yield the wanted commands. The playback goes only as far as is needed to know their names."""
    cursor, until = Cursor(playback.folder.journal, playback.start), query.until
    with closing(frames_of(playback.folder, cursor, query.follow)) as runs:
        for frames in _regrouped(runs):
            batch = CommandBatch.of_frames(frames)
            assert batch.stamps is not None
            seqs, times, _ = batch.stamps.T
            records = batch.records
            changes = np.isin(records["action"], _CATALOG_CHANGES) | (
                records["instrument"] == BY_LEGS
            )
            if changes.any():
                numbers = seqs[changes[records["action"] != Action.TEXT.value]]
                playback.skip(StopPoint(min(int(numbers.max(initial=0)), until.seq), until.time))
            catalog = playback.matcher.catalog
            is_late = (seqs >= query.from_seq) & (times >= query.from_time)
            batch = batch.only(is_late & (seqs <= until.seq) & (times <= until.time))
            if len(batch.records) and (actions or query.selection.by_column):
                batch = batch.only(CommandDecoder(batch, catalog).wanted(query.selection, actions))
            yield from batch.parts(PART_COMMANDS)
            if frames[-1].last_seq >= until.seq or frames[-1].time > until.time:
                _conclude(playback, query, ENDLESS)
                return
    _conclude(playback, query, cursor.seq)


def _all_events(playback: Playback, until: StopPoint) -> Iterator[Rows]:
    while (events := playback.step(until)) is not None:
        yield events
    yield from playback.due_events(until)


def _regrouped(runs: Iterator[list[Frame]]) -> Iterator[list[Frame]]:
    """Cut runs of frames into shorter ones, whose commands stay in the processor's cache."""
    for frames in runs:
        start = count = 0
        for end, frame in enumerate(frames, 1):
            count += frame.count
            if count >= PART_COMMANDS or end == len(frames):
                yield frames[start:end]
                start, count = end, 0


def _conclude(playback: Playback, query: Query, last_seq: int) -> None:
    query.selection.require_names(playback.matcher.catalog)
    if last_seq < query.until.seq < ENDLESS:
        log.warning("the journal ends at command %d, before %d", last_seq, query.until.seq)
