"""The gateway's Prometheus metrics. `/metrics` needs no key, so no metric names an account."""

from collections.abc import Callable, Mapping

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from twinbook.gateway.http.responses import Answer

PREFIX = "twinbook_gateway"
BUCKETS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics:
    """The registry, counters and latency histogram of the HTTP port."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(namespace=PREFIX, registry=self.registry)
        self.requests = self._counter("http_requests", "HTTP requests", "route", "status")
        self.cut_off = self._counter("cut_off", "Connections that the gateway ended", "cause")
        self.messages = self._counter("stream_messages", "Messages sent on private streams")
        self.replays = self._counter("stream_replays", "Replays asked of the primary for a stream")
        self._commands = self._counter("commands", "Web commands answered", "action", "outcome")
        self._latency = Histogram(
            f"{PREFIX}_command_seconds",
            "From taking a web command to having its answer",
            buckets=BUCKETS_S,
            registry=self.registry,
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
        self._commands.labels(action, outcome).inc()
        if not is_repeat:
            self._latency.observe(elapsed_s)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"{PREFIX}_{name}", meaning, labels, registry=self.registry)
