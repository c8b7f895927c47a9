"""Reconciliation of what a client sent and saw with a journal's replay, by 64-bit fingerprints."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128

from twinbook.engine.matcher import DEFAULT_BOOK, Matcher
from twinbook.engine.model.batches import join_commands, number_requests
from twinbook.engine.records import VENUE
from twinbook.engine.structs import Rows
from twinbook.journal.cursor import Cursor
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore

FINGERPRINT = np.dtype([("request", "<i8"), ("hash", "<u8")])

_WEIGHTS = np.random.default_rng(0).integers(0, 2**64, 16, np.uint64) | np.uint64(1)


@dataclass(frozen=True)
class Reconciliation:
    """The result of a reconciliation: the records compared, and those lost, repeated or altered."""

    commands: int
    events: int
    lost: int
    repeated: int
    altered: int

    def __add__(self, other: "Reconciliation") -> "Reconciliation":
        return Reconciliation(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    @property
    def is_exact(self) -> bool:
        """Whether every command ran once and every event came once, unchanged and in order."""
        return not (self.lost or self.repeated or self.altered)


class Fingerprints:
    """A 64-bit hash of each command of one sender, and of each event that the sender may see."""

    def __init__(self) -> None:
        self._commands = [np.zeros(0, FINGERPRINT)]
        self._events = [np.zeros(0, FINGERPRINT)]
        self.last_answered = 0

    def add_commands(self, commands: Rows, first_request: int) -> None:
        """Note commands as they are sent."""
        numbered = join_commands([commands])
        number_requests(numbered, first_request)
        self._add_numbered(numbered)

    def add_events(self, events: Rows) -> None:
        """Note events, in the order in which they came."""
        self._events.append(_fingerprints(events))
        self.last_answered = int(events["request"].max(initial=self.last_answered))

    @classmethod
    def of_journal(
        cls, data: DataFolder, book: str = DEFAULT_BOOK, after: int = 0
    ) -> "Fingerprints":
        """Replay from the start a journal in which one client sent all that follows a command."""
        fingerprints = cls()
        machine, cursor = restore(data.journal, data.snapshots, book, at_most=0)
        for frame in cursor:
            events = machine.apply(frame)
            if frame.last_seq <= after:
                continue
            fingerprints._add_numbered(
                np.compress(frame.commands["sender"] != VENUE, frame.commands)
            )
            fingerprints.add_events(np.compress(events["sender"] != VENUE, events))
        return fingerprints

    def reconcile(self, expected: "Fingerprints") -> Reconciliation:
        """Count the faults in commands and in events."""
        sent, seen = np.concatenate(self._commands), np.concatenate(self._events)
        journaled, replayed = np.concatenate(expected._commands), np.concatenate(expected._events)
        faults = zip(compare(sent, journaled), compare(seen, replayed), strict=True)
        return Reconciliation(len(sent), len(seen), *map(sum, faults))

    def _add_numbered(self, commands: Rows) -> None:
        commands["sender"] = VENUE  # the client does not know what the node will stamp there
        self._commands.append(_fingerprints(commands))


class AnswerSummary(NamedTuple):
    sender: int
    commands: int
    events: int
    digest: str


class AnswerDigest:
    """A count and a hash of the events that one sender caused, in memory that does not grow.

    A client and a replay agree on them only if the sender never trades with another account.
    """

    def __init__(self, sender: int) -> None:
        self._sender = sender
        self._commands = self._events = 0
        self._hash = xxh3_128()

    def add(self, events: Rows) -> None:
        """Note those of some events that the sender caused."""
        is_answer = events["sender"] == self._sender
        answers = events if is_answer.all() else np.compress(is_answer, events)
        if len(answers):
            self._hash.update(answers.data)
            self._events += len(answers)
            self._commands = int(answers["request"][-1])

    def summary(self) -> AnswerSummary:
        """Return the totals so far."""
        return AnswerSummary(self._sender, self._commands, self._events, self._hash.hexdigest())


def reconcile_answers(
    seen: Sequence[AnswerSummary], data: DataFolder, book: str = DEFAULT_BOOK
) -> Reconciliation:
    """Compare what some senders saw with a replay. Other bytes count as one altered event."""
    matcher, digests = Matcher(book), [AnswerDigest(each.sender) for each in seen]
    for frame in Cursor(data.journal):
        events = matcher.apply(frame.commands, frame.time)
        for digest in digests:
            digest.add(events)
    result = Reconciliation(0, 0, 0, 0, 0)
    for client, digest in zip(seen, digests, strict=True):
        journal = digest.summary()
        extra = client.events - journal.events
        altered = int(not extra and client != journal)
        result += Reconciliation(
            client.commands, client.events, max(0, -extra), max(0, extra), altered
        )
    return result


def compare(first: Rows, second: Rows) -> tuple[int, int, int]:
    """Count the records that only one side has, that come twice, and that differ or have moved."""
    if np.array_equal(first, second):
        return 0, 0, 0
    one, two = _without_repeats(first), _without_repeats(second)
    repeated = len(first) - len(one) + len(second) - len(two)
    shared_one, shared_two = (
        np.isin(one["hash"], two["hash"]),
        np.isin(two["hash"], one["hash"]),
    )
    only_one, only_two = one["request"][~shared_one], two["request"][~shared_two]
    # Records that are missing on both sides under one request have changed, and not gone.
    changed_one, changed_two = np.isin(only_one, only_two), np.isin(only_two, only_one)
    lost = np.count_nonzero(~changed_one) + np.count_nonzero(~changed_two)
    moved = np.count_nonzero(one["hash"][shared_one] != two["hash"][shared_two])
    return int(lost), repeated, int(np.count_nonzero(changed_one) + moved)


def _without_repeats(fingerprints: Rows) -> Rows:
    return fingerprints[np.sort(np.unique(fingerprints["hash"], return_index=True)[1])]


def _fingerprints(records: Rows) -> Rows:
    words = records.view(np.uint64).reshape(len(records), records.itemsize // 8)
    fingerprints = np.empty(len(records), FINGERPRINT)
    fingerprints["request"] = records["request"]
    fingerprints["hash"] = (words ^ (words >> np.uint64(29))) @ _WEIGHTS[: words.shape[1]]
    return fingerprints
