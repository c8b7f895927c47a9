"""One partition's share of a merged session: commands into its numbers, events out of them."""

from collections import deque
from itertools import islice

import numpy as np

from twinbook.engine.model.catalog import Catalog, Step
from twinbook.engine.records import BY_LEGS, UNKNOWN, VENUE, Action, Event, EventKind, Reason
from twinbook.engine.structs import Rows, Struct, i8, i32, i64, join_rows
from twinbook.gateway.client.partitioned.catalog import MergedCatalog, Numbering, leg_terms
from twinbook.gateway.client.session import Session

SENDER = 1  # in merged events, whatever number each partition has given the client

_NO_SIDE = -1  # makes a partition reject a modify, and still say whether it has the order


class PendingCommand(Struct):
    """What is kept of a command until its partition has answered."""

    request: i64  # the client's number for it
    instrument: i32
    side: i8
    is_unnamed: i8  # a cancel or a modify that gives no symbol
    is_shared: i8  # other partitions have been sent it too
    reason: i8  # for its rejection, in place of the partition's


class PartitionSession:
    """A session with one partition, and the translation between its numbers and merged ones."""

    def __init__(self, index: int, name: str, session: Session, catalog: MergedCatalog) -> None:
        self.index = index
        self.name = name
        self.session = session
        self._catalog = catalog
        self._instruments, self._accounts = Numbering(), Numbering()
        self._by_steps: dict[tuple[Step, Step], int] = {}
        self._catalog_mark: tuple[int, ...] = ()
        self._held: deque[tuple[Rows, Rows]] = deque()  # until its numbers are known
        self._pending = PendingCommand.zeros(64)
        self._start = self._end = 0
        self._answered: int | None = None  # the partition's number for the request before `pending`
        self._sends_at_once = True

    @property
    def pending(self) -> Rows:
        """The unanswered commands, oldest first."""
        return self._pending[self._start : self._end]

    def hold(self, answered: int) -> None:
        """Send only at `send_held`, and go on after that request of the partition's."""
        self._sends_at_once, self._answered = False, answered

    def submit(self, records: Rows, pending: Rows) -> None:
        """Take commands that are its own to change, in merged numbers."""
        if self._end + len(pending) > len(self._pending):
            kept = self.pending
            self._pending = PendingCommand.zeros(2 * (len(kept) + len(pending)))
            self._pending[: len(kept)] = kept
            self._start, self._end = 0, len(kept)
        self._pending[self._end : self._end + len(pending)] = pending
        self._end += len(pending)
        self._held.append((records, pending))
        self.catch_up()

    def catch_up(self) -> None:
        """Number what the partition has newly listed, and send what was waiting for it."""
        session, catalog = self.session, self._catalog
        if session.sender == VENUE:
            return
        if self._catalog_mark != (mark := _mark_of(session.catalog)):
            self._catalog_mark = mark
            self._merge_instruments(session.catalog)
        named = session.catalog.named_accounts()
        if len(named) > len(self._accounts.merged):
            added = islice(named.items(), len(self._accounts.merged), None)
            self._accounts.update(
                {own: catalog.number_of_account(name, own) for name, own in added}
            )
        if self._answered is None:
            self._answered = session.answered
        if self._sends_at_once:
            self.send_held()

    def send_held(self) -> None:
        """Send the commands that have been submitted, if the partition's numbers are known."""
        session = self.session
        while self._held and session.sender != VENUE and not session.unnamed_accounts:
            session.submit(self._inward(*self._held.popleft()))

    def take_events(self) -> tuple[Rows, Rows]:
        """Return the inbox in merged numbers, and the pending commands that it completes."""
        session = self.session
        assert self._answered is not None
        events = join_rows(list(session.inbox), Event)
        session.inbox.clear()
        self._outward(events)
        self._renumber_answers(events, self.pending, self._answered + 1)
        pending = self.pending[: session.answered - self._answered]
        self._start += len(pending)
        self._answered += len(pending)
        return events, pending

    def _merge_instruments(self, own: Catalog) -> None:
        added = range(len(self._instruments.merged), len(own.instruments))
        self._instruments.update({n: self._catalog.number_in(self.name, own, n) for n in added})
        self._catalog.amend(self.name, own)
        for number in added:
            instrument = own.instruments[number]
            self._by_steps.setdefault((instrument.tick, instrument.lot), number)

    def _inward(self, records: Rows, pending: Rows) -> Rows:
        at = np.flatnonzero(records["action"] != Action.TEXT.value)
        records["account"][at] = self._accounts.inward(records["account"][at])
        numbers = self._instruments.inward(records["instrument"][at])
        is_combination = (pending["instrument"] == BY_LEGS) & (pending["reason"] == 0)
        records["instrument"][at] = np.where(is_combination, BY_LEGS, numbers)
        if is_combination.any():
            rows, legs = leg_terms(records)
            own = self._instruments.inward(legs["instrument"][rows])
            legs["instrument"][rows] = np.where(legs["ratio"][rows] != 0, own, 0)  # blanks stay so
        is_foreign = (numbers == UNKNOWN) & (pending["is_unnamed"] != 0)
        for number in set(pending["instrument"][is_foreign].tolist()):
            self._stand_in(records, at[is_foreign & (pending["instrument"] == number)], number)
        return records

    def _stand_in(self, records: Rows, at: Rows, number: int) -> None:
        """Name an instrument of this partition that counts ticks and lots as the default does."""
        default = self._catalog.instruments[number]
        alike = self._by_steps.get((default.tick, default.lot))
        records["instrument"][at] = alike or 0
        if alike is None:
            records["side"][at[records["action"][at] == Action.MODIFY.value]] = _NO_SIDE

    def _outward(self, events: Rows) -> None:
        events["account"] = self._accounts.outward(events["account"])
        events["instrument"] = self._instruments.outward(events["instrument"])
        at = np.flatnonzero(events["kind"] != EventKind.TEXT.value)  # text overlies these fields
        events["maker_account"][at] = self._accounts.outward(events["maker_account"][at])
        events["partition"][at] = self.index

    def _renumber_answers(self, events: Rows, pending: Rows, first: int) -> None:
        at = np.flatnonzero(events["sender"] == self.session.sender)
        places = events["request"][at] - first
        earlier, at, places = at[places < 0], at[places >= 0], places[places >= 0]
        events["sender"][earlier] = events["request"][earlier] = VENUE  # a named sender's past
        events["sender"][at], events["request"][at] = SENDER, pending["request"][places]
        is_rejection = is_rejected(events["kind"][at])
        at, asked = at[is_rejection], pending.take(places[is_rejection])
        was_stood_in = (events["side"][at] == _NO_SIDE) & (asked["side"] != _NO_SIDE)
        is_misread = was_stood_in & (events["reason"][at] == Reason.WRONG_SIDE.value)
        reasons = np.where(is_misread, Reason.WRONG_SYMBOL.value, events["reason"][at])
        is_nameless = reasons == Reason.UNKNOWN_SYMBOL.value
        events["reason"][at] = np.where(
            is_nameless & (asked["reason"] != 0), asked["reason"], reasons
        )
        events["side"][at] = asked["side"]
        is_unnamed = asked["is_unnamed"] != 0
        events["instrument"][at[is_unnamed]] = asked["instrument"][is_unnamed]


def _mark_of(catalog: Catalog) -> tuple[int, ...]:
    """Return what changes whenever a catalog's instruments, assets or rules do."""
    return (
        len(catalog.instruments),
        len(catalog.delisted),
        len(catalog.assets),
        len(catalog.funded),
        catalog.rules_version,
    )


def is_rejected(kinds: Rows) -> Rows:
    """Mark the kinds of event that say that a command changed nothing."""
    return (kinds >= EventKind.CANCEL_REJECTED.value) & (kinds <= EventKind.REJECTED.value)
