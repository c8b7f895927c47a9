"""The checks of a replay: live digests, invariants and other books.

Each check names the first command that fails it.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Protocol

from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import BOOKS, InvariantError
from twinbook.engine.structs import Rows
from twinbook.journal.digests import DigestReader
from twinbook.ops.audit.event_comparer import EventComparer
from twinbook.ops.audit.frame_reader import known_matched
from twinbook.ops.audit.playback import ENDLESS, Playback, StopPoint
from twinbook.snapshot.encoding import Header, SnapshotDamage


class Finding(TwinbookError):
    """The failure of a check, with the command at which it failed."""

    def __init__(self, seq: int, message: str) -> None:
        super().__init__(message)
        self.seq = seq


class Check(Protocol):
    """The interface of a check that runs alongside a playback."""

    def next_stop(self) -> int:
        """Return the next command after which the check must see the state."""

    def inspect(self, events: Rows) -> None:
        """Raise Finding unless all is well after the playback's latest step, with these events."""

    def conclude(self) -> str:
        """Do what is left at the end, and say what was checked."""


def checked_events(playback: Playback, until: StopPoint, checks: Sequence[Check]) -> Iterator[Rows]:
    """Yield events up to a stop point. A finding is raised after its command's events."""
    while True:
        stop = min([until.seq, *(check.next_stop() for check in checks)])
        events = playback.step(StopPoint(stop, until.time))
        if events is None:
            return
        findings = []
        for check in checks:
            try:
                check.inspect(events)
            except Finding as finding:
                findings.append(finding)
        if findings:
            earliest = min(findings, key=lambda each: each.seq)
            yield events[events["seq"] <= earliest.seq]
            raise earliest
        yield events


class LiveRecord:
    """A check of events against the digests recorded live, and of state against each snapshot."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback
        self._digests = DigestReader(playback.folder.journal, playback.venue, playback.seq)
        self._matched = known_matched(playback.folder)
        self._snapshots_ahead = [
            seq for seq in playback.folder.snapshots.seqs() if seq > playback.seq
        ]
        self._matching_seqs = [playback.seq]

    def next_stop(self) -> int:
        return self._snapshots_ahead[0] if self._snapshots_ahead else ENDLESS

    def inspect(self, events: Rows) -> None:
        last = self._playback.seq
        if seq := self._digests.first_difference(events, last):
            raise Finding(seq, f"command {seq} gives other events than it gave live")
        if last == self.next_stop():
            self._compare_snapshot(self._snapshots_ahead.pop(0))

    def conclude(self) -> str:
        playback, compared, snapshots = (
            self._playback,
            self._digests.compared,
            len(self._matching_seqs) - 1,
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
            commands = f"commands {self._matching_seqs[-1] + 1} to {seq}"
            raise Finding(seq, f"the snapshot at {seq} {difference}; the cause lies in {commands}")
        self._matching_seqs.append(seq)


class Invariants:
    """A check of the engine's invariants every `stride` commands. Each reads the whole book."""

    def __init__(self, playback: Playback, stride: int = 1) -> None:
        self._playback = playback
        self._stride = stride
        self._last_good_seq = playback.seq
        self._check()

    def next_stop(self) -> int:
        return self._last_good_seq + self._stride

    def inspect(self, events: Rows) -> None:
        if self._playback.seq == self.next_stop():
            self._check()

    def conclude(self) -> str:
        self._check()
        stride = "every command" if self._stride == 1 else f"every {self._stride} commands"
        return f"The invariants hold after {stride} through {self._playback.seq}."

    def _check(self) -> None:
        playback = self._playback
        try:
            playback.matcher.check_invariants()
        except InvariantError as error:
            if playback.seq > self._last_good_seq + 1:
                self._find_first_failure()
            raise Finding(playback.seq, f"an invariant is broken {error}") from None
        self._last_good_seq = playback.seq

    def _find_first_failure(self) -> None:
        """Replay from the last good state one command at a time, and raise the first finding."""
        again = _second_playback(self._playback, self._playback.matcher.book)
        again.skip(StopPoint(self._last_good_seq))
        for _ in checked_events(again, StopPoint(self._playback.seq), [Invariants(again)]):
            pass


class OtherBooks:
    """A check of events, and of the last state, against those of every other kind of book."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback
        self._others = [
            _second_playback(playback, book) for book in BOOKS if book != playback.matcher.book
        ]
        self._comparers = [EventComparer(partial(self._step, other)) for other in self._others]

    def next_stop(self) -> int:
        return ENDLESS

    def inspect(self, events: Rows) -> None:
        for other, comparer in zip(self._others, self._comparers, strict=True):
            seq = comparer.first_difference(events, self._playback.seq)
            # Beside a live node, the other may have found the journal's end a moment sooner.
            if seq and not (other.has_ended and seq > other.seq):
                raise Finding(
                    seq, f"{self._name_books(other)} give different events at command {seq}"
                )

    def conclude(self) -> str:
        ours = self._playback
        for other in self._others:
            other.skip(StopPoint(ours.seq))
            hashes = {each.matcher.state_hash() for each in (ours, other)}
            if other.seq == ours.seq and len(hashes) > 1:
                raise Finding(
                    ours.seq, f"{self._name_books(other)} differ in state at command {ours.seq}"
                )
        return f"The books agree through command {min(other.seq for other in self._others)}."

    def _step(self, other: Playback) -> Rows | None:
        return other.step(StopPoint(self._playback.begun))

    def _name_books(self, other: Playback) -> str:
        return f"the books {self._playback.matcher.book} and {other.matcher.book}"


def difference_from(header: Header, playback: Playback) -> str:
    """Say how a snapshot differs from a replay that has reached its command, if it does."""
    if (header.venue, header.position) != (playback.venue, playback.position):
        return "is from another history than the journal"
    if header.state_hash != playback.matcher.state_hash():
        return "holds another state than the replay"
    if header.event_digest != playback.digest:
        return "follows other events than the replay gave"
    return ""


def _second_playback(playback: Playback, book: str) -> Playback:
    return Playback(playback.folder, book, playback.start, playback.follows)
