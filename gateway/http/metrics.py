"""The gateway's Prometheus metrics. `/metrics` needs no key, so no metric names an account."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric

from twinbook.gateway.http.responses import Answer

PREFIX = "twinbook_gateway"
BUCKETS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics:
    """The registry, counters and latency histogram of the HTTP port."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.requests: defaultdict[tuple[str, int], int] = defaultdict(int)  # by route and status
        self.messages = 0
        self._commands: defaultdict[tuple[str, str], int] = defaultdict(int)
        self._latencies = [0] * (len(BUCKETS_S) + 1)
        self._latency_sum_s = 0.0
        self.registry = CollectorRegistry()
        ProcessCollector(namespace=PREFIX, registry=self.registry)
        self.registry.register(self)
        self.cut_off = self._counter("cut_off", "Connections that the gateway ended", "cause")
        self.replays = self._counter("stream_replays", "Replays asked of the primary for a stream")

    def collect(self) -> Iterator[Metric]:
        """Yield what each order moves. That is kept in plain numbers, which need no lock."""
        yield _family("http_requests", "HTTP requests", ["route", "status"], self.requests)
        yield _family("commands", "Web commands answered", ["action", "outcome"], self._commands)
        yield CounterMetricFamily(
            f"{PREFIX}_stream_messages", "Messages sent on private streams", self.messages
        )
        bounds = [*(str(float(each)) for each in BUCKETS_S), "+Inf"]
        yield HistogramMetricFamily(
            f"{PREFIX}_command_seconds",
            "From taking a web command to having its answer",
            [*zip(bounds, itertools.accumulate(self._latencies), strict=True)],
            self._latency_sum_s,
        )

    def add_gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        """Show a value that is read at each scrape."""
        Gauge(f"{PREFIX}_{name}", meaning, registry=self.registry).set_function(read)

    def add_partition_gauge(
        self, name: str, meaning: str, reads: Mapping[str, Callable[[], float]]
    ) -> None:
        """Show a value for each partition, with a label where there are several."""
        if len(reads) == 1:
            self.add_gauge(name, meaning, *reads.values())
            return
        gauge = Gauge(f"{PREFIX}_{name}", meaning, ["partition"], registry=self.registry)
        for partition, read in reads.items():
            gauge.labels(partition).set_function(read)

    def count_command(self, action: str, answer: Answer, is_repeat: bool, elapsed_s: float) -> None:
        """Count an answered command, and record its latency unless it is a repeat."""
        outcome = "repeated" if is_repeat else "done" if answer.status == 200 else "rejected"
        self._commands[action, outcome] += 1
        if not is_repeat:
            self._latencies[bisect.bisect_left(BUCKETS_S, elapsed_s)] += 1
            self._latency_sum_s += elapsed_s

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"{PREFIX}_{name}", meaning, labels, registry=self.registry)


def _family(name: str, meaning: str, labels: list[str], counts: Mapping[Any, int]) -> Metric:
    family = CounterMetricFamily(f"{PREFIX}_{name}", meaning, labels=labels)
    for values, count in counts.items():
        family.add_metric([*map(str, values)], count)
    return family
