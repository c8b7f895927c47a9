"""The check of clocks. Failover needs none, but time stamps, expiries and trading hours do."""

import ctypes
import sys
from collections.abc import Iterator

from twinbook.engine.model.times import SECOND
from twinbook.ops.doctor.target import Finding, Target, ok, warn
from twinbook.replication.failover.clock import describe_lead

MAX_SKEW_S = 0.1
MAX_PEER_SKEW_S = 1.0  # it is measured by heartbeats, which may be late
REPAIR = "set the venue's time back with `twinbook repair-time`, as the runbook describes"
ADVICE = "run chrony or systemd-timesyncd on every host"

_TIME_ERROR = 5  # see adjtimex(2)
_TIMEX_BYTES = 512  # more than any `struct timex`; all zeros asks, and changes nothing


def check_clocks(target: Target) -> Iterator[Finding]:
    """Ask the kernel about this host's clock, and compare each running node's with it."""
    if sys.platform == "linux":
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
        if state == _TIME_ERROR:
            yield warn("this host's clock is not synchronised", ADVICE)
        elif state < 0:
            yield warn("the kernel does not say whether this host's clock is synchronised", ADVICE)
        else:
            yield ok("this host's clock is synchronised")
    for name, (_, vitals, skew_s) in target.running.items():
        lead_s = (vitals.venue_time - vitals.time) / SECOND
        if vitals.clock_error_s:
            yield _of_doubted_clock(name, vitals.clock_error_s)
        elif abs(skew_s) > MAX_SKEW_S:
            way = "ahead of" if skew_s > 0 else "behind"
            yield warn(f"{name}'s clock is {abs(skew_s):.1f} s {way} this host's", ADVICE)
        elif lead_s > MAX_SKEW_S:
            yield warn(
                f"the venue's time is {lead_s:.1f} s ahead of {name}'s clock, and never goes back",
                ADVICE if lead_s < 60 else REPAIR,
            )
        elif abs(vitals.clock_skew_s) > MAX_PEER_SKEW_S:
            lead = describe_lead(round(vitals.clock_skew_s * SECOND))
            yield warn(f"{name}'s clock is {lead} its peer's", ADVICE)
        else:
            yield ok(f"{name}'s clock agrees with this host's")


def _of_doubted_clock(name: str, error_s: float) -> Finding:
    remedy = "run `twinbook admin accept-clock`" if error_s > -60 else REPAIR
    return warn(
        f"{name}'s clock is {describe_lead(round(error_s * SECOND))} the venue's time",
        f"set the clock; if it is right, {remedy}",
    )
