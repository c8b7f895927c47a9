"""The choice of the events that `twinbook send` prints."""

from collections import deque

import numpy as np

from twinbook.engine.model.batches import join_events
from twinbook.engine.records import EVERYONE, VENUE, EventFlag, EventKind, Reason
from twinbook.engine.structs import Rows

MAX_HELD_RECORDS = 2**18


class EventFilter:
    """A filter of what other clients of the same accounts do, unless it may affect our orders.

    It keeps or drops whole commands, whose events may come in parts. Of a command that proves to
    matter only after `MAX_HELD_RECORDS`, the earliest are left out.
    """

    def __init__(self) -> None:
        self._last_kept: dict[int, int] = {}  # a command's number, by partition
        self._held: dict[int, deque[Rows]] = {}  # the parts so far of a command not yet kept

    def select(self, events: Rows) -> Rows:
        """Return those to print of some events, which may not end with a text record."""
        if (events["sender"] != VENUE).all():
            self._last_kept[int(events["partition"][-1])] = int(events["seq"][-1])
            return events
        owners = np.flatnonzero(events["kind"] != EventKind.TEXT.value)
        partitions = events["partition"][owners].repeat(np.diff(owners, prepend=-1))
        bounds = np.flatnonzero(np.diff(partitions)) + 1
        runs = zip(partitions[[0, *bounds]].tolist(), np.split(events, bounds), strict=True)
        return join_events([part for run in runs for part in self._select_in(*run)])

    def _select_in(self, partition: int, events: Rows) -> list[Rows]:
        seqs = events["seq"]
        kept = np.isin(seqs, seqs[_may_matter(events)]) | (seqs == self._last_kept.get(partition))
        held = self._held.setdefault(partition, deque())
        is_continued = bool(held) and held[0]["seq"][0] == seqs[0]
        earlier = list(held) if is_continued and kept[0] else []
        if earlier or (held and held[0]["seq"][0] != seqs[-1]):
            held.clear()
        if kept[-1]:
            self._last_kept[partition] = int(seqs[-1])
        else:
            held.append(events[seqs.searchsorted(seqs[-1]) :])
            while sum(map(len, held)) - len(held[0]) >= MAX_HELD_RECORDS:
                held.popleft()
        return [*earlier, events.compress(kept)]


def _may_matter(events: Rows) -> Rows:
    kind, reason = events["kind"], events["reason"]
    wanted: Rows = (events["sender"] != VENUE) | (events["account"] == EVERYONE)
    wanted |= (kind == EventKind.TRADE) & (events["flags"] & EventFlag.MAKER_HIDDEN == 0)
    wanted |= (kind == EventKind.BUSTED) | (kind == EventKind.TRIGGERED)
    wanted |= (kind == EventKind.MODIFIED) & (reason == Reason.SELF_TRADE)
    wanted |= (kind == EventKind.CANCELLED) & ~np.isin(reason, [Reason.REQUESTED, Reason.UNFILLED])
    return wanted
