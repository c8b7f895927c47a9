"""Rate limits for each account. They live outside the engine, in each process that takes orders."""

import math
from collections.abc import Mapping


class RateLimits:
    """A token bucket for each account, which holds one second's worth."""

    def __init__(
        self, default: float | None = None, rates: Mapping[str, float] | None = None
    ) -> None:
        """Rates count commands a second. An account with none, and no default, is not limited."""
        self._default = default
        self._rates = rates or {}
        self._paid_until: dict[str, float] = {}

    def __bool__(self) -> bool:
        return self._default is not None or bool(self._rates)

    def fresh(self) -> "RateLimits":
        """Return full buckets of their own, with the same rates."""
        return RateLimits(self._default, self._rates)

    def allow(self, account: str, now: float) -> bool:
        """Count one command if the account may send it now, and return whether it may."""
        rate = self._rates.get(account, self._default)
        allowed = rate is None or self.wait_s(account, now - 1 / rate + 1e-9) == 0
        if allowed:
            self.charge(account, 1, now)
        return allowed

    def charge(self, account: str, count: int, now: float) -> None:
        """Count commands that have been let through, even beyond the limit."""
        if rate := self._rates.get(account, self._default):
            self._paid_until[account] = max(self._paid_until.get(account, now), now) + count / rate

    def available(self, account: str, now: float) -> float:
        """Return what the account's bucket holds, which is negative while it is overdrawn."""
        rate = self._rates.get(account, self._default)
        owed_s = max(0.0, self._paid_until.get(account, now) - now)
        return math.inf if rate is None else (1 - owed_s) * rate

    def wait_s(self, account: str, now: float) -> float:
        """Return how long the account's bucket will stay overdrawn."""
        return max(0.0, self._paid_until.get(account, now) - now - 1)
