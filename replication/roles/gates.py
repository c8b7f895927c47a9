"""The primary's two gates, which say how far it may match and how far it may release.

While the primary is *gated*, it matches a frame only once the standby holds the frame too, and
releases events only once the standby has made the same ones.
"""

from collections import deque
from typing import NamedTuple

from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.storage.watermarks import Watermarks
from twinbook.replication.transport.environment import Environment


class InputGate:
    """The gate between the journal and the matcher."""

    def __init__(self, journaled: JournaledMatcher) -> None:
        self._journaled = journaled

    def limit(self, trusts_memory: bool, standby_held: int | None) -> int:
        """Return the last command that may be matched. With None, no standby is waited for."""
        held = self._journaled.tip.seq if trusts_memory else self._journaled.synced
        return held if standby_held is None else min(held, standby_held)


class InFlightFrame(NamedTuple):
    """A frame that is sequenced, and not yet released."""

    last_seq: int
    commands: int
    load: int
    began: float  # by the counters' clock


class OutputGate:
    """The gate between the matcher and the clients, with the frames that have yet to pass."""

    def __init__(self, env: Environment, journaled: JournaledMatcher, marks: Watermarks) -> None:
        self._env = env
        self._marks = marks
        self._journaled = journaled
        self.released = 0
        self.in_flight: deque[InFlightFrame] = deque()
        self.load = 0  # of the frames in flight
        self.moved_at = env.now  # when it last released anything, or had nothing to release

    @property
    def oldest_wait_s(self) -> float:
        """How long the oldest command that is not yet released has waited."""
        in_flight = self.in_flight
        return self._journaled.counters.clock() - in_flight[0].began if in_flight else 0.0

    def add(self, frame: InFlightFrame) -> None:
        """Note a frame that has been sequenced."""
        self.in_flight.append(frame)
        self.load += frame.load

    def limit(self, input_limit: int, standby_verified: int | None) -> int:
        """Return the last command that may be released. With None, no standby is waited for."""
        if standby_verified is None:
            return min(self._journaled.matched, input_limit)
        return min(standby_verified, input_limit)  # an inherited frame may be matched, yet unsynced

    def release(self, seq: int) -> None:
        """Let clients have the events through a command."""
        in_flight, counters = self.in_flight, self._journaled.counters
        if seq > self.released or not in_flight:
            self.moved_at = self._env.now
        if seq <= self.released:
            return
        self._journaled.event_buffer.trim(self.released)  # the newest have yet to be sent
        self._marks.raise_released(seq)
        self.released = seq
        while in_flight and in_flight[0].last_seq <= seq:
            _, commands, load, began = in_flight.popleft()
            self.load -= load
            counters.latency.observe(counters.clock() - began, commands)
