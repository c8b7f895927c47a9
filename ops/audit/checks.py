"""What a replay can be checked against. Each check names the first command that fails it."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import BOOKS, InvariantError
from twinbook.engine.structs import Rows
from twinbook.journal.digests import DigestReader
from twinbook.ops.audit.frame_reader import known_matched
from twinbook.ops.audit.playback import ENDLESS, Playback, StopPoint
from twinbook.snapshot.encoding import Header, SnapshotDamage


class Finding(TwinbookError):
    """A check failed at a command."""

    def __init__(self, seq: int, message: str) -> None:
        super().__init__(message)
        self.seq = seq


class Check(Protocol):
    def next_stop(self) -> int:
        """Return the next command after which it must see the state."""

    def inspect(self, events: Rows, first: int) -> None:
        """Raise Finding unless all is well after the commands from `first`, with these events."""

    def conclude(self) -> str:
        """Do what is left at the end, and say what was checked."""


def checked_events(playback: Playback, until: StopPoint, checks: Sequence[Check]) -> Iterator[Rows]:
    """Yield events up to a moment. After a finding's command comes its exception."""
    while True:
        first = playback.seq + 1
        stop = min([until.seq, *(check.next_stop() for check in checks)])
        events = playback.step(StopPoint(stop, until.time))
        if events is None:
            return
        findings = []
        for check in checks:
            try:
                check.inspect(events, first)
            except Finding as finding:
                findings.append(finding)
        if findings:
            earliest = min(findings, key=lambda each: each.seq)
            yield events[events["seq"] <= earliest.seq]
            raise earliest
        yield events


class LiveRecord:
    """Events against the digests recorded live, and state against each snapshot passed."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback
        self._digests = DigestReader(playback.folder.journal, playback.venue)
        self._matched = known_matched(playback.folder)
        self._ahead = [seq for seq in playback.folder.snapshots.seqs() if seq > playback.seq]
        self._agreed = [playback.seq]

    def next_stop(self) -> int:
        return self._ahead[0] if self._ahead else ENDLESS

    def inspect(self, events: Rows, first: int) -> None:
        last = self._playback.seq
        if seq := self._digests.first_difference(events, first, last + 1 - first):
            raise Finding(seq, f"command {seq} gives other events than it gave live")
        if last == self.next_stop():
            self._compare_snapshot(self._ahead.pop(0))

    def conclude(self) -> str:
        playback, compared, snapshots = (
            self._playback,
            self._digests.compared,
            len(self._agreed) - 1,
        )
        if playback.has_ended and playback.seq < self._matched:
            message = f"the journal lacks the commands {playback.seq + 1} to {self._matched}"
            raise Finding(playback.seq + 1, message)
        replayed = playback.seq - playback.start
        if replayed and not compared and not snapshots:
            raise TwinbookError("nothing is verified: these commands have no digest or snapshot")
        return (
            f"{compared} of {replayed} commands have a live digest, and give the same events."
            f" Snapshots passed, all equal to the replay: {snapshots}."
        )

    def _compare_snapshot(self, seq: int) -> None:
        store = self._playback.folder.snapshots
        try:
            difference = difference_from(store.header(seq), self._playback)
        except SnapshotDamage as damage:
            if seq not in store.seqs():  # a live node has deleted it
                return
            raise Finding(seq, str(damage)) from damage
        if difference:
            commands = f"commands {self._agreed[-1] + 1} to {seq}"
            raise Finding(seq, f"the snapshot at {seq} {difference}; the cause lies in {commands}")
        self._agreed.append(seq)


class Invariants:
    """The engine's invariants, after every `stride` commands. Each look reads the whole book."""

    def __init__(self, playback: Playback, stride: int = 1) -> None:
        self._playback = playback
        self._stride = stride
        self._sound_at = playback.seq
        self._look()

    def next_stop(self) -> int:
        return self._sound_at + self._stride

    def inspect(self, events: Rows, first: int) -> None:
        if self._playback.seq == self.next_stop():
            self._look()

    def conclude(self) -> str:
        self._look()
        stride = "every command" if self._stride == 1 else f"every {self._stride} commands"
        return f"The invariants hold after {stride} through {self._playback.seq}."

    def _look(self) -> None:
        playback = self._playback
        try:
            playback.matcher.check_invariants()
        except InvariantError as error:
            if playback.seq > self._sound_at + 1:
                self._retrace()
            raise Finding(playback.seq, f"an invariant is broken {error}") from None
        self._sound_at = playback.seq

    def _retrace(self) -> None:
        """Raise the finding of the very command."""
        again = _twin_of(self._playback, self._playback.matcher.book)
        again.skip(StopPoint(self._sound_at))
        for _ in checked_events(again, StopPoint(self._playback.seq), [Invariants(again)]):
            pass


class OtherBooks:
    """Events, and the last state, against those of every other kind of book."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback
        self._twins = [_twin_of(playback, book) for book in BOOKS if book != playback.matcher.book]

    def next_stop(self) -> int:
        return ENDLESS

    def inspect(self, events: Rows, first: int) -> None:
        for twin in self._twins:
            while twin.seq < self._playback.seq:
                start = twin.seq + 1
                theirs = twin.step(StopPoint(self._playback.seq))
                if theirs is None:  # it found the end a moment sooner, beside a live node
                    return
                low, high = np.searchsorted(events["seq"], [start, twin.seq + 1])
                if seq := first_unequal(events[low:high], theirs):
                    raise Finding(seq, f"{self._pair(twin)} give different events at command {seq}")

    def conclude(self) -> str:
        ours = self._playback
        for twin in self._twins:
            twin.skip(StopPoint(ours.seq))
            hashes = {each.matcher.image().state_hash() for each in (ours, twin)}
            if twin.seq == ours.seq and len(hashes) > 1:
                raise Finding(ours.seq, f"{self._pair(twin)} differ in state at command {ours.seq}")
        return f"The books agree through command {min(twin.seq for twin in self._twins)}."

    def _pair(self, twin: Playback) -> str:
        return f"the books {self._playback.matcher.book} and {twin.matcher.book}"


def difference_from(header: Header, playback: Playback) -> str:
    """Say how a snapshot differs from a replay that has reached its command, if it does."""
    if (header.venue, header.position) != (playback.venue, playback.position):
        return "is from another history than the journal"
    if header.state_hash != playback.matcher.image().state_hash():
        return "holds another state than the replay"
    if header.event_digest != playback.digest:
        return "follows other events than the replay gave"
    return ""


def first_unequal(ours: Rows, theirs: Rows) -> int | None:
    """Return the first command whose events are not the same in two runs."""
    shared = min(len(ours), len(theirs))
    unequal = ours[:shared].view(np.int64) != theirs[:shared].view(np.int64)
    if unequal.any():
        shared = int(unequal.argmax()) * 8 // ours.itemsize
    return min(
        (int(each["seq"][shared]) for each in (ours, theirs) if len(each) > shared), default=None
    )


def _twin_of(playback: Playback, book: str) -> Playback:
    return Playback(playback.folder, book, playback.start, playback.follows)
