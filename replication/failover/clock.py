"""The venue's clock on one node: the wall clock while that is plausible, else the steady clock.

The venue's time never goes back, so one wrong time stamp would last until the true time caught up.
The clock therefore counts an *offset* from the steady clock, which cannot be set, and lets the wall
clock move that offset only a little.

the node                        takes its time from
leads                           its wall clock, but the steady clock after a step beyond the limit
hears a primary                 the primary, so that a promotion makes no step
has started, and hears neither  its wall clock, if the outage that this implies is plausible
"""

import json
import logging
from collections import deque
from contextlib import suppress

from twinbook.engine.model.times import DAY, MINUTE, SECOND
from twinbook.journal.disk import Disk
from twinbook.replication.config import Config
from twinbook.replication.messages.peer import Beacon
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import Environment

log = logging.getLogger("twinbook.replication")

FILE_NAME = "clock.json"  # exists while the wall clock is not believed
MAX_DRIFT = 0.001  # seconds gained in a second, by steps that are each within the limit
MAX_OUTAGE = 90 * DAY  # that is believed on the word of one node's clock
BEACONS = 32  # a beacon can be late but not early, so the latest time among these is the best
REPORT_AFTER_S = 0.1  # a process that pauses between reading its two clocks sees a false step

_UNITS = ((DAY, "days"), (60 * MINUTE, "hours"), (SECOND, "s"))


class VenueClock:
    """The source of the time stamps that this node journals, or would if it led."""

    def __init__(self, config: Config, env: Environment, disk: Disk, boot: str) -> None:
        self._config = config
        self._env = env
        self._disk = disk
        self._boot = boot
        self._max_step = round(config.max_clock_step_s * SECOND)
        self._offset = self._reference = self._wall_offset  # the reference trails the offset
        self._reviewed_at = env.steady_time
        self._believed_at = env.now
        self._is_reported = False
        self._is_provisional = False  # the wall clock was implausible from the start
        self._heard = (b"", 0)  # the run and the count of the peer's last beacon
        self._peer_offsets: deque[tuple[int, int]] = deque(maxlen=BEACONS)  # venue's, wall clock's
        self._peer_is_set = False
        self.is_set = False  # it has led, or taken the time from a node that has
        self._old_error = 0  # of the wall clock, if the last run did not believe it
        self._was_doubted = self._recall()

    def now(self) -> int:
        """Return the time, in nanoseconds since 1970."""
        env = self._env
        if abs(env.wall_time - env.steady_time - self._reference) <= self._max_step:
            return env.wall_time
        return env.steady_time + self._offset

    @property
    def error(self) -> int:
        """How far the wall clock is ahead of the venue's time, if it is not believed; or 0."""
        return self._env.wall_time - self.now() if self._is_reported else 0

    @property
    def skew(self) -> int:
        """How far the wall clock is ahead of the peer's, or 0 if that is not known."""
        offsets = self._peer_offsets
        return self._wall_offset - max(wall for _, wall in offsets) if offsets else 0

    @property
    def note(self) -> str:
        """What an operator should know."""
        config = self._config
        if error := self.error:
            repair = " or `twinbook repair-time`" if error < 0 else ""
            return (
                f"{config.name}'s clock is {describe_lead(error)} the venue's time, which goes on"
                " by the steady clock; set the clock, or if it is right use"
                f" `twinbook admin accept-clock`{repair}"
            )
        if abs(skew := self.skew) > self._max_step and len(self._peer_offsets) == BEACONS:
            other = config.peer or "the primary"
            return f"{config.name}'s clock is {describe_lead(skew)} {other}'s"
        return ""

    def review(self, peer: Beacon | None, follows: bool) -> None:
        """Follow the wall clock or the primary, and report a wall clock that is not believed."""
        env, wall = self._env, self._wall_offset
        self._hear(peer)
        if self._peer_offsets and self._peer_is_set and (follows or not self.is_set):
            self._set(max(venue for venue, _ in self._peer_offsets))
        elif not self.is_set or (self._is_provisional and self._is_plausible_after(self.now())):
            self._offset = self._reference = wall
        if abs(wall - self._reference) <= self._max_step:
            drift = round(MAX_DRIFT * (env.steady_time - self._reviewed_at))
            self._reference += max(-drift, min(drift, wall - self._reference))
            self._offset, self._believed_at, self._is_provisional = wall, env.now, False
        self._reviewed_at = env.steady_time
        if self.is_set:
            self._report(env.now - self._believed_at > REPORT_AFTER_S)

    def begin_leading(self, journal_time: int) -> None:
        """Choose the time at which the venue goes on, given the last that it journaled."""
        env = self._env
        if not self.is_set and journal_time and not self._is_plausible_after(journal_time):
            # Being behind is mended in a moment, and being ahead is not.
            times = [env.wall_time, env.wall_time - self.skew]
            plausible = [
                time
                for time in times
                if -self._max_step <= time - journal_time <= MAX_OUTAGE
                and not self._is_mostly_old_error(time - journal_time)
            ]
            is_checked = self._peer_offsets or not self._was_doubted
            time = min(plausible) if plausible and is_checked else journal_time
            self._set(time - env.steady_time)
            self._is_provisional = is_checked and not plausible
        elif journal_time > self.now() + self._max_step:
            self._set(journal_time - env.steady_time)
        self.is_set = True

    def accept(self) -> None:
        """Take the wall clock to be right, on an operator's word."""
        step = describe_lead(self._env.wall_time - self.now())
        log.warning(
            "an operator accepts a clock that is %s the venue's time",
            step,
            extra=log_fields("clock_accepted"),
        )
        self._set(self._wall_offset)

    @property
    def _wall_offset(self) -> int:
        return self._env.wall_time - self._env.steady_time

    def _set(self, offset: int) -> None:
        self._offset = self._reference = offset
        self.is_set, self._is_provisional = True, False

    def _is_plausible_after(self, time: int) -> bool:
        """Tell whether the wall clock is right, and the venue has been down since `time`."""
        outage = self._env.wall_time - time
        if outage < -self._max_step or self._is_mostly_old_error(outage):
            return False
        if self._peer_offsets:
            return abs(self.skew) <= self._max_step and (outage <= MAX_OUTAGE or not self.is_set)
        return outage <= MAX_OUTAGE and (self.is_set or not self._was_doubted)

    def _is_mostly_old_error(self, outage: int) -> bool:
        """Two clocks that take their time from one wrong source agree, also after a reboot."""
        error = self._old_error
        return error > 0 and error - self._max_step <= outage <= 2 * error

    def _hear(self, peer: Beacon | None) -> None:
        if peer is None or peer.run != self._heard[0] or peer.clock_is_set != self._peer_is_set:
            self._peer_offsets.clear()
        if peer and peer.wall_time and (peer.run, peer.count) != self._heard:  # 0.1.0 sends none
            steady = self._env.steady_time
            self._peer_offsets.append((peer.time - steady, peer.wall_time - steady))
            self._heard, self._peer_is_set = (peer.run, peer.count), peer.clock_is_set

    def _report(self, is_doubted: bool) -> None:
        """Also write it down, or a restart would make the wrong clock pass for an outage."""
        if is_doubted and not self._is_reported:
            self._is_reported = self._was_doubted = True
            log.error("%s", self.note, extra=log_fields("clock_doubted"))
            fields = {"boot": self._boot, "offset": self._offset, "error": self.error}
            data = json.dumps(fields).encode() + b"\n"
            self._disk.create(FILE_NAME, len(data), data)
        elif self._was_doubted and self._believed_at == self._env.now:
            self._is_reported = self._was_doubted = False
            log.info(
                "%s's clock agrees with the venue's time again",
                self._config.name,
                extra=log_fields("clock_believed"),
            )
            self._disk.remove(FILE_NAME)

    def _recall(self) -> bool:
        """Go on from the last run's offset, unless the steady clock has begun again since."""
        if stored := self._disk.open(FILE_NAME):
            with suppress(ValueError, KeyError, TypeError):
                fields = json.loads(bytes(stored.view))
                if fields["boot"] == self._boot:
                    self._set(int(fields["offset"]))
                self._old_error = int(fields["error"])
        return stored is not None


def describe_lead(lead: int) -> str:
    """Return words such as "3.0 days ahead of", for a difference in nanoseconds."""
    unit, name = next((each for each in _UNITS if abs(lead) >= 2 * each[0]), _UNITS[-1])
    return f"{abs(lead) / unit:,.1f} {name} {'ahead of' if lead > 0 else 'behind'}"
