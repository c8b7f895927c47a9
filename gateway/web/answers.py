"""The answer to a command, gathered from its events and bounded in length."""

import itertools
import json
from collections.abc import Callable, Iterator

import numpy as np

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import UNKNOWN, Event
from twinbook.engine.structs import Rows
from twinbook.gateway.http.events import count_events, event_slices, format_events, own_events
from twinbook.gateway.http.partitions import StreamPosition
from twinbook.gateway.http.responses import (
    MAX_ANSWER_EVENTS,
    Answer,
    Outcome,
    Rest,
    to_json,
)
from twinbook.gateway.web.spans import FEW_EVENTS, unpacker

SLICE_EVENTS = 250  # a few milliseconds of formatting
_STATUSES = {"unknown_order": 404, "account_closed": 403}  # of rejections; any other is 422
_CAUSE = unpacker(Event, "request", "sender")


def requests_in(events: Rows, sender: int) -> Iterator[tuple[int, Rows]]:
    """Yield each request of a sender that caused some of these events, with its run of them."""
    if len(events) <= FEW_EVENTS:
        end = 0
        for (request, cause), run in itertools.groupby(_CAUSE.iter_unpack(events.tobytes())):
            start, end = end, end + len([*run])
            if cause == sender:
                yield request, events[start:end]
        return
    requests = np.where(events["sender"] == sender, events["request"], 0)
    changes = ((requests[1:] != requests[:-1]).nonzero()[0] + 1).tolist()
    for start, end in itertools.pairwise([0, *changes, len(events)]):
        if request := int(requests[start]):
            yield request, events[start:end]


class AnswerDraft:
    """One account's first events of one command, and a count of the rest."""

    def __init__(self, account: int, seq: int) -> None:
        self.seq = seq
        self.count = 0
        self._account = account
        self._omitted = 0
        self._unformatted: list[bytes] = []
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
        count = count_events(own)
        kept = min(count, MAX_ANSWER_EVENTS - self.count)
        self.count += kept
        self._omitted += count - kept
        if kept:
            first = own if kept == count else event_slices(own, kept)[0]
            self._unformatted += event_slices(first, SLICE_EVENTS)

    def format_some(self, catalog: Catalog) -> None:
        """Format the next slice of events."""
        text = format_events(self._unformatted.pop(0), catalog)
        if not self._lists and 'rejected"' in text:
            first = json.loads(f"[{text}]")[0]
            self._rejection = first["reason"] if first["event"].endswith("rejected") else None
        self._lists.append(text)

    def finish(
        self, catalog: Catalog, partition: str | None, position_at: Callable[[int], StreamPosition]
    ) -> Answer:
        """Return the answer. `position_at` gives the private stream's position after a command."""
        while self._unformatted:
            self.format_some(catalog)
        events = f"[{','.join(self._lists)}]"
        if not (partition or self._rejection or self._omitted):
            return Answer(200, f'{{"seq":{self.seq},"events":{events}}}')
        outcome, status = Outcome(seq=self.seq, events=[]), 200
        if partition:
            outcome["partition"] = partition
        if reason := self._rejection:
            outcome["error"] = reason
            outcome["message"] = f"the venue rejected it: {reason.replace('_', ' ')}"
            status = _STATUSES.get(reason, 422)
        if self._omitted:
            outcome["rest"] = Rest(events=self._omitted, after=position_at(self.seq - 1))
        return Answer(status, to_json(outcome).replace("[]", events, 1))
