"""A high dynamic range histogram of nanoseconds, which takes a whole array at a time."""

import numpy as np

from twinbook.engine.structs import Rows

PRECISION_BITS = 10  # a bucket is at most a thousandth of its values wide
PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p999": 99.9, "max": 100}


class Histogram:
    """Counts of durations in nanoseconds, in buckets whose width grows with their values."""

    def __init__(self) -> None:
        self._counts = np.zeros(64 << PRECISION_BITS, np.int64)

    def record(self, nanoseconds: Rows) -> None:
        """Count some durations. Each keeps its top bits, and the number of bits dropped."""
        values = np.maximum(nanoseconds, 0).astype(np.int64)
        dropped = np.maximum(np.frexp(values)[1].astype(np.int64) - 1 - PRECISION_BITS, 0)
        counts = np.bincount((dropped << PRECISION_BITS) + (values >> dropped))
        self._counts[: len(counts)] += counts

    def percentile(self, percent: float) -> int:
        """Return the top of the bucket that this share of the durations do not go beyond."""
        totals = np.cumsum(self._counts)
        bucket = int(np.searchsorted(totals, max(1, np.ceil(totals[-1] * percent / 100))))
        dropped = max((bucket >> PRECISION_BITS) - 1, 0)
        return (bucket - (dropped << PRECISION_BITS) + 1 << dropped) - 1

    def figures(self, name: str, unit: str) -> dict[str, int]:
        """Return the usual percentiles in "ns" or "us", under keys such as `latency_p99_us`."""
        scale = {"ns": 1, "us": 1000}[unit]
        return {
            f"{name}_{label}_{unit}": -(-self.percentile(percent) // scale)
            for label, percent in PERCENTILES.items()
        }
