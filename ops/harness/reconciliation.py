"""Compares what a client sent and saw with a journal's replay, by a 64-bit print of each record."""

from dataclasses import astuple, dataclass

import numpy as np

from twinbook.engine.matcher import DEFAULT_BOOK
from twinbook.engine.model.batches import join_commands, number_requests
from twinbook.engine.records import VENUE
from twinbook.engine.structs import Rows
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore

PRINT = np.dtype([("request", "<i8"), ("print", "<u8")])

_WEIGHTS = np.random.default_rng(0).integers(0, 2**64, 16, np.uint64) | np.uint64(1)


@dataclass(frozen=True)
class Verdict:
    commands: int
    events: int
    lost: int
    repeated: int
    altered: int

    def __add__(self, other: "Verdict") -> "Verdict":
        return Verdict(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    @property
    def clean(self) -> bool:
        """Whether every command ran once and every event came once, unchanged and in order."""
        return not (self.lost or self.repeated or self.altered)


class Fingerprints:
    """The commands of one sender, and the events that it may see."""

    def __init__(self) -> None:
        self._commands = [np.zeros(0, PRINT)]
        self._events = [np.zeros(0, PRINT)]
        self.last_answered = 0

    def add_commands(self, commands: Rows, first_request: int) -> None:
        """Note commands as they are sent."""
        numbered = join_commands([commands])
        number_requests(numbered, first_request)
        self._add_numbered(numbered)

    def add_events(self, events: Rows) -> None:
        """Note events, in the order in which they came."""
        self._events.append(_prints(events))
        self.last_answered = int(events["request"].max(initial=self.last_answered))

    @classmethod
    def of_journal(cls, data: DataFolder) -> "Fingerprints":
        """Replay from the start a journal in which one client did all the trading."""
        prints = cls()
        machine, cursor = restore(data.journal, data.snapshots, DEFAULT_BOOK, at_most=0)
        for frame in cursor:
            prints._add_numbered(np.compress(frame.commands["sender"] != VENUE, frame.commands))
            events = machine.apply(frame)
            prints.add_events(np.compress(events["sender"] != VENUE, events))
        return prints

    def judge(self, truth: "Fingerprints") -> Verdict:
        """Count the faults in commands and in events."""
        sent, seen = np.concatenate(self._commands), np.concatenate(self._events)
        journaled, replayed = np.concatenate(truth._commands), np.concatenate(truth._events)
        faults = zip(compare(sent, journaled), compare(seen, replayed), strict=True)
        return Verdict(len(sent), len(seen), *map(sum, faults))

    def _add_numbered(self, commands: Rows) -> None:
        commands["sender"] = VENUE  # the client does not know what the node will stamp there
        self._commands.append(_prints(commands))


def compare(first: Rows, second: Rows) -> tuple[int, int, int]:
    """Count the records that only one side has, that come twice, and that differ or have moved."""
    if np.array_equal(first, second):
        return 0, 0, 0
    one, two = _without_repeats(first), _without_repeats(second)
    repeated = len(first) - len(one) + len(second) - len(two)
    shared_one, shared_two = (
        np.isin(one["print"], two["print"]),
        np.isin(two["print"], one["print"]),
    )
    odd_one, odd_two = one["request"][~shared_one], two["request"][~shared_two]
    # Records that are missing on both sides under one request have changed, and not gone.
    changed_one, changed_two = np.isin(odd_one, odd_two), np.isin(odd_two, odd_one)
    lost = np.count_nonzero(~changed_one) + np.count_nonzero(~changed_two)
    moved = np.count_nonzero(one["print"][shared_one] != two["print"][shared_two])
    return int(lost), repeated, int(np.count_nonzero(changed_one) + moved)


def _without_repeats(prints: Rows) -> Rows:
    return prints[np.sort(np.unique(prints["print"], return_index=True)[1])]


def _prints(records: Rows) -> Rows:
    words = records.view(np.uint64).reshape(len(records), records.itemsize // 8)
    prints = np.empty(len(records), PRINT)
    prints["request"] = records["request"]
    prints["print"] = (words ^ (words >> np.uint64(29))) @ _WEIGHTS[: words.shape[1]]
    return prints
