"""A histogram of durations, with the buckets that a node reports."""

from bisect import bisect_left
from dataclasses import dataclass, field

BOUNDS_S = (
    *(float(f"{step}e{power}") for power in range(-4, 1) for step in (1, 1.5, 2, 3, 5, 7)),
    10.0,
)
"""The upper bounds of a histogram's buckets, but for the last, which has none."""


@dataclass
class Histogram:
    """Counts of durations, in the buckets of `BOUNDS_S`."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS_S) + 1))
    total_s: float = 0.0

    def observe(self, seconds: float, times: int = 1) -> None:
        """Count a duration."""
        self.counts[bisect_left(BOUNDS_S, seconds)] += times
        self.total_s += seconds * times

    def copy(self) -> "Histogram":
        """Return its present state."""
        return Histogram(self.counts.copy(), self.total_s)

    def since(self, earlier: "Histogram") -> "Histogram":
        """Return what has been observed after an earlier copy was made."""
        counts = [now - then for now, then in zip(self.counts, earlier.counts, strict=True)]
        return Histogram(counts, self.total_s - earlier.total_s)

    def quantile(self, share: float) -> float | None:
        """Estimate a quantile as Prometheus does, or return None if nothing was observed."""
        rank, lower = share * sum(self.counts), 0.0
        if not rank:
            return None
        for count, upper in zip(self.counts, BOUNDS_S, strict=False):
            if rank <= count:
                return lower + (upper - lower) * rank / count
            rank, lower = rank - count, upper
        return lower
