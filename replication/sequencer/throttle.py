"""How much an account may send now: its rate limit, and the pace of its heavy commands.

Heavy work is an iceberg's hidden slices, and long searches. It is paid off quickly while the
gateways and the sender keep up with the events, and slowly while they do not.
"""

import math
from collections.abc import Iterable

from twinbook.replication.access.rate_limits import RateLimits

UNLIMITED = 2**62
SLOW_PER_SECOND = 20_000  # in plain commands; it is also what an account may owe without waiting
FAST_FACTOR = 50
MIN_WAIT_S = 0.002


class Throttle:
    """The accounts' token buckets. Nothing is refused: an account over a limit waits."""

    def __init__(self, limits: RateLimits) -> None:
        self._limits = limits
        # What a drop-copy key sends is rejected, and must not use up its account's rate.
        self._drop_copy_limits = limits.fresh()
        self._heavy = RateLimits(SLOW_PER_SECOND)
        self._heavy_clock = self._paid_at = 0.0
        self._now = 0.0
        self.has_limits = bool(limits)
        self.has_debts = False

    def advance(self, now: float, readers_lag: bool) -> None:
        """Pay off heavy work for the time since the last call."""
        self._heavy_clock += (now - self._now) * (1 if readers_lag else FAST_FACTOR)
        self._now = now
        self.has_debts = self._heavy_clock < self._paid_at

    def owes(self, account: str) -> bool:
        """Tell whether an account has heavy work to pay off."""
        return self._heavy.available(account, self._heavy_clock) < SLOW_PER_SECOND

    def allowance(self, accounts: Iterable[str], trades: bool, now: float) -> tuple[int, float]:
        """Return the weight that some accounts' connection may send, or 0 and when to ask again."""
        limits, weight, wait_s = self._limits if trades else self._drop_copy_limits, math.inf, 0.0
        for account in accounts:
            weight = min(weight, limits.available(account, now))
            heavy_s = self._heavy.wait_s(account, self._heavy_clock) / FAST_FACTOR
            wait_s = max(wait_s, limits.wait_s(account, now), heavy_s)
        if wait_s or weight <= 0:
            return 0, now + max(wait_s, MIN_WAIT_S)
        return math.ceil(min(weight, UNLIMITED)), now

    def charge(self, account: str, trades: bool, commands: int, weight: int, now: float) -> None:
        """Charge an account for the commands that have been taken from it."""
        (self._limits if trades else self._drop_copy_limits).charge(account, weight, now)
        if weight > commands:
            self.charge_heavy(account, weight - commands)

    def charge_heavy(self, account: str, weight: int) -> None:
        """Charge an account for heavy work."""
        self._heavy.charge(account, weight, self._heavy_clock)
        owed_s = 1 - self._heavy.available(account, self._heavy_clock) / SLOW_PER_SECOND
        self._paid_at, self.has_debts = max(self._paid_at, self._heavy_clock + owed_s), True
