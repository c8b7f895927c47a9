"""A test case for shrinking: commands from the empty state, held in memory."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import command_bounds, count_commands
from twinbook.engine.records import (
    BY_LEGS,
    FIRST_CONTROL,
    FIRST_RULES,
    Action,
    Column,
    Command,
    Epoch,
)
from twinbook.engine.slicer import Slicer
from twinbook.engine.structs import Rows, join_rows
from twinbook.journal import frames
from twinbook.journal.cursor import Cursor
from twinbook.journal.writer import Journal
from twinbook.ops.audit.frame_reader import frames_of
from twinbook.ops.audit.playback import Playback, StopPoint
from twinbook.ops.audit.rebuilding import commands_for
from twinbook.ops.audit.state import StateView
from twinbook.snapshot.data_folder import DataFolder

NUMBERING = (Action.LIST_INSTRUMENT.value, Action.DELIST.value, Action.OPEN_ACCOUNT.value)
SETTINGS = (
    Action.SET.value, Action.SET_SCHEDULE.value, Action.SET_CALENDAR.value,
    Action.ADD_ASSET.value, Action.FUND_INSTRUMENT.value,
)  # fmt: skip

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_MAX_SLICES = 10**6  # an iceberg with more was most likely rejected
_CASE_VENUE = bytes(16)
_CASE_SEGMENT_BYTES = 2**16


class Case:
    """A sequence of command records with each command's time, from which parts can be selected."""

    def __init__(self, records: Rows, times: Rows) -> None:
        self.records = records
        self.times = times
        self.bounds = command_bounds(records)

    @classmethod
    def of(cls, batches: list[tuple[Rows, int]]) -> "Case":
        """Join batches, each with its time."""
        counts = [count_commands(records) for records, _ in batches]
        times = np.repeat(np.array([time for _, time in batches], np.int64), counts)
        return cls(join_rows([records for records, _ in batches], Command), times)

    @classmethod
    def load(cls, playback: Playback, until: StopPoint) -> "Case":
        """Read a journal from where a playback begins. A snapshot there is turned into commands."""
        start = playback.matcher
        batches = [(commands_for(start.image()), start.time)] if playback.seq else []
        cursor = Cursor(playback.folder.journal, playback.seq)
        for frame in chain.from_iterable(frames_of(playback.folder, cursor)):
            if frame.first_seq > until.seq or frame.time > until.time:
                break
            records = frame.commands
            if frame.last_seq > until.seq:
                records = records[: command_bounds(records)[until.seq + 1 - frame.first_seq]]
            batches.append((records, frame.time))
        return cls.of(batches)

    def __len__(self) -> int:
        return len(self.times)

    def field(self, name: str) -> Rows:
        """Return one field of each command."""
        values: Rows = self.records[name][self.bounds[1:] - 1]
        return values

    @property
    def is_request(self) -> Rows:
        """A mask of the commands that are a client's."""
        return self.field("action") < FIRST_CONTROL

    @property
    def is_essential(self) -> Rows:
        """A mask of the commands that give names their numbers, or change the rules' version."""
        changes = np.diff(self._rules_versions(), prepend=0) != 0
        mask: Rows = self.is_among(NUMBERING) | (changes & self.is_among((Action.EPOCH.value,)))
        return mask

    @property
    def is_market(self) -> Rows:
        """A mask of the essential commands and the settings."""
        mask: Rows = self.is_essential | self.is_among(SETTINGS)
        return mask

    @property
    def has_first_rules(self) -> bool:
        """Whether any client's command runs under version 1 of the rules."""
        return bool((self._rules_versions()[self.is_request] == FIRST_RULES).any())

    def _rules_versions(self) -> Rows:
        """Return the version that applies after each command."""
        versions = np.zeros(len(self), np.int64)
        versions[:1] = FIRST_RULES  # unless the first command names one
        for index in np.flatnonzero(self.is_among((Action.EPOCH.value,))).tolist():
            command = self.records[self.bounds[index + 1] - 1].tobytes()
            versions[index] = np.frombuffer(command, Epoch.dtype, 1)["rules_version"][0]
        return np.maximum.accumulate(versions)

    def is_among(self, actions: tuple[int, ...]) -> Rows:
        """Return a mask of the commands that have one of these actions."""
        return np.isin(self.field("action"), actions)

    def hidden_slices(self) -> int:
        """Estimate how many slices its icebergs have, each of which may be a fill."""
        qty, shown = self.field("qty"), self.field("display_qty")
        icebergs = self.is_request & (shown > 0)
        return int(np.clip(qty[icebergs] // shown[icebergs], 0, _MAX_SLICES).sum())

    def order_keys(self) -> Rows:
        """Return a number for each command, the same for all that name one order."""
        is_id = self.records["action"] == Action.TEXT.value
        is_id &= self.records["column"] == Column.ID.value
        words = self.records.view(np.uint64).reshape(len(self.records), -1)[is_id, 2:]
        keys: Rows = self.field("id") * _MIXER + self.field("account").astype(np.uint64)
        owners = np.searchsorted(self.bounds, np.flatnonzero(is_id), "right") - 1
        keys[owners] += (words * (2 * np.arange(words.shape[1], dtype=np.uint64) + 1)).sum(axis=1)
        return keys

    def select(self, keep: Rows) -> "Case":
        """Return the commands that a mask marks."""
        return Case(
            np.compress(np.repeat(keep, np.diff(self.bounds)), self.records), self.times[keep]
        )

    def first(self, count: int) -> "Case":
        """Return the first commands."""
        return Case(self.records[: self.bounds[count]], self.times[:count])

    def restarted_at(self, count: int) -> "Case":
        """Return a case whose first commands are replaced by the resting orders that they left."""
        matcher = _matcher_after(self.batches(0, count))
        book = (commands_for(matcher.image()), matcher.time)
        return Case.of([book, *self.batches(count, len(self))])

    def at_time_zero(self) -> "Case":
        """Return the same commands all at time 0, as `match` runs a file without times."""
        return Case(self.records, np.zeros_like(self.times))

    def with_ticks(self) -> "Case":
        """Return the clients' commands, and a tick at each time that only other commands have."""
        is_request = self.is_request
        tick_times = np.setdiff1d(self.times[~is_request], self.times[is_request])
        requests = self.select(is_request)
        places = np.searchsorted(requests.times, tick_times)
        return Case(
            np.insert(requests.records, requests.bounds[places], commands.tick()),
            np.insert(requests.times, places, tick_times),
        )

    def batches(self, start: int, stop: int) -> Iterator[tuple[Rows, int]]:
        """Yield a range of commands in as few batches as their times allow."""
        times = self.times[start:stop]
        changes = (start + 1 + np.flatnonzero(times[1:] != times[:-1])).tolist()
        for low, high in zip([start, *changes], [*changes, stop], strict=True):
            if low < high:
                yield self.records[self.bounds[low] : self.bounds[high]], int(self.times[low])

    def market(self) -> StateView:
        """Return the state that the settings among the commands make, combinations included."""
        may_list = self.is_market | (self.field("instrument") == BY_LEGS)
        return StateView(_matcher_after([(self.select(may_list).records, 0)]).image())

    def write_journal(self, folder: Path) -> None:
        """Make `folder` a data folder that replays as this case."""
        size = max(_CASE_SEGMENT_BYTES, self.records.nbytes // 4)
        journal = Journal(DataFolder(folder).journal, _CASE_VENUE, size, "shrink")
        for records, time in self.batches(0, len(self)):
            journal.append(frames.sequence(journal.tip, 0, time, [records]))


def _matcher_after(batches: Iterable[tuple[Rows, int]]) -> Matcher:
    matcher = Matcher.for_journal()
    slicer = Slicer(matcher)
    for batch in batches:
        for _ in slicer.run(*batch):
            pass
    return matcher
