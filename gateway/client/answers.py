"""The search of events for those that answer a sender's requests.

It reads the records as bytes, since a numpy call on a handful of them costs more than the search.
"""

import struct
from collections import deque
from collections.abc import Mapping
from typing import Any

from twinbook.engine.model.batches import join_events
from twinbook.engine.records import Event
from twinbook.engine.structs import Rows

EVENT_BYTES = Event.dtype.itemsize
FEW_EVENTS = 64

_BEFORE = Event.offset_of("request")
_CAUSE = struct.Struct(f"<{_BEFORE}xqi{EVENT_BYTES - _BEFORE - 12}x")  # request and sender


def last_request_in(events: Rows, sender: int) -> int:
    """Return a sender's last request among some events, or 0."""
    data: Any = events  # the stubs of numpy do not say that an array is a buffer
    request, cause = _CAUSE.unpack_from(data, -EVENT_BYTES)
    if cause == sender:
        return int(request)
    if len(events) > FEW_EVENTS:
        return int(events["request"][events["sender"] == sender].max(initial=0))
    return max([each for each, cause in _CAUSE.iter_unpack(data) if cause == sender], default=0)


def take_answers(
    inbox: deque[Rows], first: int, sender: int, answers: Mapping[int, list[Rows]]
) -> None:
    """Move the events of each request in `answers` to its list, from `inbox[first]` onwards."""
    arrived = []
    while len(inbox) > first:
        arrived.append(inbox.pop())
    while arrived:
        if others := _hand_out(arrived.pop(), sender, answers):
            inbox.append(join_events(others))


def _hand_out(events: Rows, sender: int, answers: Mapping[int, list[Rows]]) -> list[Rows]:
    """Return the runs of events that answer none of the requests."""
    others: list[Rows] = []
    owner, start = others, 0
    for position, (request, cause) in enumerate(_CAUSE.iter_unpack(events.tobytes())):
        next_owner = answers.get(request, others) if cause == sender else others
        if next_owner is not owner:
            if position:
                owner.append(events[start:position])
            owner, start = next_owner, position
    owner.append(events[start:] if start else events)
    return others
