"""A client's progress through a frame whose events come in several messages.

Only a frame's end has a hash, so a client that is cut off resumes from the last such end. The node
then sends some events a second time, and these are skipped.
"""

from twinbook.engine.records import EventKind
from twinbook.engine.structs import Rows
from twinbook.gateway.client.answers import last_request_in
from twinbook.gateway.client.place import Place
from twinbook.replication.transport.handshake import Refusal


class PartialFrame:
    """The events since the last frame's end: which have been delivered, and which are held back.

    The last command seen is open, since more of its events may follow. With `whole_commands`, all
    its events are held back. Otherwise only the last is, so that a command ends with a delivery.
    """

    def __init__(self, start: Place, sender: int, whole_commands: bool) -> None:
        self.start = start  # where to resume
        self.through = start.seq  # all events through this command have been delivered
        self.answered = 0  # the sender's last request among those
        self.open_records = 0  # how many of the open command's records have been delivered
        self._sender = sender
        self._whole_commands = whole_commands
        self._held: list[Rows] = []
        self._request = 0  # the sender's last request among all that has been delivered
        self._last_seq = self._last_time = 0  # of the last record seen
        self._is_repeating = False  # the node has yet to reach `_last_seq` again
        self._records_to_skip = 0

    @property
    def is_over(self) -> bool:
        """Whether `start` has passed every event seen."""
        return self.start.seq >= self._last_seq

    def rewind(self) -> None:
        """Expect the events after `start` again, on a new connection."""
        self._held.clear()
        self._is_repeating, self._records_to_skip = True, self.open_records

    def take(self, events: Rows, end: Place | None, stop_between_commands: bool) -> list[Rows]:
        """Take one message's events and any frame end after them, and return those to deliver.

        With `stop_between_commands`, nothing is delivered of a command that opens in this message.
        """
        events = self._without_repeats(events, end)
        if end:
            self.start = end
            return self._take_whole(events, end.seq) if end.seq > self.through else []
        if not len(events):
            return []
        seq, parts = int(events["seq"][-1]), []
        if seq >= self._last_seq:
            self._last_seq, self._last_time = seq, int(events["time"][-1])
        if seq - 1 > self.through:
            first = int(events["seq"].searchsorted(seq))
            parts, events = self._take_whole(events[:first], seq - 1), events[first:]
        if self._whole_commands or (stop_between_commands and not self.open_records):
            self._held.append(events)
            return parts
        return parts + self._take_open(events)

    def _take_whole(self, events: Rows, through: int) -> list[Rows]:
        """Deliver the events that complete the commands through one."""
        parts = self._deliver(events)
        self.through, self.answered, self.open_records = through, self._request, 0
        return parts

    def _take_open(self, events: Rows) -> list[Rows]:
        """Deliver the open command's events, all but the last and its text records."""
        kinds, last = events["kind"], len(events) - 1
        while last and kinds[last - 1] == EventKind.TEXT.value:
            last -= 1
        parts = self._deliver(events[:last]) if last else []
        self._held.append(events[last:])
        self.open_records += sum(map(len, parts))
        return parts

    def _deliver(self, events: Rows) -> list[Rows]:
        parts = [part for part in (*self._held, events) if len(part)]
        self._held.clear()
        for part in parts:
            self._request = max(self._request, last_request_in(part, self._sender))
        return parts

    def _without_repeats(self, events: Rows, end: Place | None) -> Rows:
        if not (self._is_repeating or self._records_to_skip):
            return events
        seqs = events["seq"]
        at = int(seqs.searchsorted(self._last_seq))
        if self._is_repeating and (at < len(events) or (end and end.seq >= self._last_seq)):
            found = events[["seq", "time"]][at : at + 1].tolist()
            if found != [(self._last_seq, self._last_time)]:
                raise Refusal(
                    f"the venue's history does not hold the client's command {self._last_seq};"
                    " was a node promoted by force, or restored from a backup?"
                )
            self._is_repeating = False
        events = events[int(seqs.searchsorted(self.through, "right")) :]
        skipped = min(len(events), self._records_to_skip)
        self._records_to_skip -= skipped
        return events[skipped:]
