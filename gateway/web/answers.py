"""The answer to a command, gathered from its events and bounded in length."""

from collections.abc import Iterator

import numpy as np

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import UNKNOWN, Event, EventKind
from twinbook.engine.structs import Rows, join_rows
from twinbook.gateway.http.partitions import StreamPosition
from twinbook.gateway.http.responses import (
    MAX_ANSWER_EVENTS,
    Answer,
    Outcome,
    Rest,
    event_views,
    own_events,
    to_json,
)

SLICE_EVENTS = 250  # a few milliseconds of formatting
_STATUSES = {"unknown_order": 404, "account_closed": 403}  # of rejections; any other is 422


def event_slices(events: Rows, size: int) -> Iterator[Rows]:
    """Cut records into runs of `size` events, each event with its text records."""
    if len(events) > size:
        ends = np.flatnonzero(events["kind"] != EventKind.TEXT.value)[size - 1 : -1 : size] + 1
        yield from np.split(events, ends)
    elif len(events):
        yield events


class AnswerDraft:
    """One account's first events of one command, and a count of the rest."""

    def __init__(self, account: int, seq: int) -> None:
        self.seq = seq
        self.count = 0
        self._account = account
        self._omitted = 0
        self._unformatted: list[Rows] = []
        self._lists: list[str] = []  # JSON, less the brackets
        self._rejection: str | None = None

    @property
    def is_formatted(self) -> bool:
        """Whether `format_some` has nothing left to do."""
        return not self._unformatted

    def add(self, events: Rows) -> None:
        """Take the command's next events."""
        if self._account == UNKNOWN:  # the gateway's own command
            return
        own = own_events(self._account, events)
        ends = (own["kind"] != EventKind.TEXT.value).nonzero()[0]
        kept = min(len(ends), MAX_ANSWER_EVENTS - self.count)
        self.count += kept
        self._omitted += len(ends) - kept
        if kept:
            first = join_rows([own[: ends[kept - 1] + 1]], Event)  # a copy, so the rest is freed
            self._unformatted += event_slices(first, SLICE_EVENTS)

    def format_some(self, catalog: Catalog) -> None:
        """Format the next slice of events."""
        views = event_views(self._unformatted.pop(0), catalog)
        if not self._lists and views[0]["event"].endswith("rejected"):
            self._rejection = str(views[0]["reason"])
        self._lists.append(to_json(views)[1:-1])

    def finish(self, catalog: Catalog, partition: str | None, before: StreamPosition) -> Answer:
        """Return the answer. `before` is the private stream's position just before the command."""
        while self._unformatted:
            self.format_some(catalog)
        outcome, status = Outcome(seq=self.seq, events=[]), 200
        if partition:
            outcome["partition"] = partition
        if reason := self._rejection:
            outcome["error"] = reason
            outcome["message"] = f"the venue rejected it: {reason.replace('_', ' ')}"
            status = _STATUSES.get(reason, 422)
        if self._omitted:
            outcome["rest"] = Rest(events=self._omitted, after=before)
        return Answer(status, to_json(outcome).replace("[]", f"[{','.join(self._lists)}]", 1))
