"""A node's vitals as Prometheus metrics. `docs/monitoring.md` lists them."""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate

import psutil
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.messages.admin import Vitals
from twinbook.replication.telemetry.histogram import BOUNDS_S, Histogram
from twinbook.snapshot.data_folder import DataFolder

PREFIX = "twinbook_node"
STARTING = "starting"
ROLES = ("primary", "standby", "replica", "waiting", "damaged", "halted", STARTING)


class NodeMetrics:
    """A node's metrics. Each sample carries the node's name, and its partition's if any."""

    def __init__(self, settings: VenueSettings, name: str) -> None:
        self._labels = {"node": name, "partition": settings.partition}
        self._first_pair = settings.first_pair
        self._has_witness = settings.witness is not None
        self._data = DataFolder(settings.node(name).data)
        self._process = psutil.Process()

    def describe(self, vitals: Vitals, is_ready: bool, loop_silence_s: float) -> Iterator[Metric]:
        """Yield every metric."""
        yield self._gauge("ready", "1 while /readyz answers 200", is_ready)
        yield self._gauge("loop_silence_seconds", "Since the loop's last sample", loop_silence_s)
        yield from self._place_in_pair(vitals)
        yield from self._resources()
        if vitals.status.role != STARTING:
            yield from self._progress(vitals)
            yield from self._clocks(vitals)
            yield from self._traffic(vitals)
            yield from self._storage(vitals)

    def _place_in_pair(self, vitals: Vitals) -> Iterator[Metric]:
        status, gauge = vitals.status, self._gauge
        roles = GaugeMetricFamily(f"{PREFIX}_role", "1 for the node's role")
        for role in ROLES:
            roles.add_sample(roles.name, self._labels | {"role": role}, role == status.role)
        yield roles
        yield gauge("taking_orders", "1 on a primary that is trading", status.taking_orders)
        pair = status.pair or self._first_pair
        has_peer = status.name in pair and max(len(pair), len(self._first_pair)) > 1
        if status.name not in pair and status.role != STARTING:
            yield gauge(
                "replica_lag_commands", "Released, and not yet matched here", status.lag_commands
            )
            yield gauge(
                "replica_lag_seconds", "How long it may have lacked a command", status.lag_s
            )
        if has_peer:
            yield gauge("in_sync", "1 while the standby may promote", status.in_sync)
            yield gauge("alone", "1 on a primary that trades with one copy", status.alone)
            yield gauge("hears_peer", "1 while the other node is heard", vitals.hears_peer)
            yield gauge("witness_down", "1 while it cannot write the witness", vitals.witness_down)
        if has_peer and self._has_witness:
            yield gauge("can_take_over", "1 on a standby fit for a failover", status.can_take_over)
        if expiry := vitals.certificate_expiry:
            yield gauge("certificate_expiry_time_seconds", "The earliest, since 1970", expiry)

    def _progress(self, vitals: Vitals) -> Iterator[Metric]:
        status, gauge = vitals.status, self._gauge
        yield gauge("epoch", "The epoch of the journal's end", status.epoch)
        yield gauge("journal_seq", "The last command written", status.journal_seq)
        yield gauge("synced_seq", "The last command that is durable", status.synced_seq)
        yield gauge("matched_seq", "The last command matched", status.seq)
        lags = GaugeMetricFamily(f"{PREFIX}_gate_lag_commands", "Commands waiting at a gate")
        for gate, lag in {"input": vitals.input_gate_lag, "output": vitals.output_gate_lag}.items():
            lags.add_sample(lags.name, self._labels | {"gate": gate}, lag)
        yield lags
        if status.role != "primary":
            return
        yield gauge("released_seq", "The last command past the output gate", status.released_seq)
        yield gauge("oldest_wait_seconds", "Of a command not yet released", vitals.oldest_wait_s)
        if vitals.standby_held_seq:
            behind = status.journal_seq - vitals.standby_held_seq
            yield gauge("standby_lag_commands", "Commands that the standby lacks", behind)

    def _clocks(self, vitals: Vitals) -> Iterator[Metric]:
        gauge = self._gauge
        yield gauge("clock_error_seconds", "Lead of a clock not followed", vitals.clock_error_s)
        if vitals.hears_peer:
            yield gauge("clock_skew_seconds", "Lead over the peer's clock", vitals.clock_skew_s)

    def _traffic(self, vitals: Vitals) -> Iterator[Metric]:
        yield self._counter("frames", "Frames matched", vitals.frames)
        yield self._counter("commands", "Commands matched", vitals.commands)
        yield self._counter("trades", "Trade events", vitals.trades)
        rejects = CounterMetricFamily(f"{PREFIX}_rejects", "Orders, cancels and modifies rejected")
        for reason, count in vitals.rejects:
            rejects.add_sample(f"{rejects.name}_total", self._labels | {"reason": reason}, count)
        yield rejects
        yield self._histogram("command_seconds", "From sequencing to release", vitals.latency)
        yield self._gauge("resting_orders", "Live orders", vitals.status.resting_orders)
        yield self._gauge("connections", "Open client connections", vitals.connections)

    def _storage(self, vitals: Vitals) -> Iterator[Metric]:
        status, gauge = vitals.status, self._gauge
        yield self._histogram("sync_seconds", "One sync of the journal", vitals.syncs)
        yield gauge("disk_free_bytes", "Free on the data folder's disk", vitals.free_bytes)
        yield gauge("disk_min_free_bytes", "Below this, orders wait", vitals.min_free_bytes)
        yield gauge("disk_short", "1 while the disk is too full for orders", vitals.short_of_room)
        since = status.seq - status.snapshot_seq
        yield gauge("snapshot_lag_commands", "Commands that a restart would replay", since)
        with suppress(OSError):  # there is none yet
            written = self._data.snapshots.folder(status.snapshot_seq).stat().st_mtime
            yield gauge("snapshot_age_seconds", "Of the newest snapshot", time.time() - written)

    def _resources(self) -> Iterator[Metric]:
        process, gauge = self._process, self._gauge
        with process.oneshot():
            cpu, memory = process.cpu_times(), process.memory_info()
        yield self._counter("process_cpu_seconds", "User and system time", cpu.user + cpu.system)
        yield gauge("process_resident_memory_bytes", "With mapped journal pages", memory.rss)
        yield gauge("process_open_fds", "Open files and sockets", process.num_fds())
        yield gauge("process_start_time_seconds", "Since 1970", process.create_time())

    def _gauge(self, name: str, meaning: str, value: float) -> Metric:
        family = GaugeMetricFamily(f"{PREFIX}_{name}", meaning)
        family.add_sample(family.name, self._labels, value)
        return family

    def _counter(self, name: str, meaning: str, value: float) -> Metric:
        family = CounterMetricFamily(f"{PREFIX}_{name}", meaning)
        family.add_sample(f"{family.name}_total", self._labels, value)
        return family

    def _histogram(self, name: str, meaning: str, histogram: Histogram) -> Metric:
        family = HistogramMetricFamily(f"{PREFIX}_{name}", meaning, labels=list(self._labels))
        buckets = zip([*map(str, BOUNDS_S), "+Inf"], accumulate(histogram.counts), strict=True)
        family.add_metric(list(self._labels.values()), list(buckets), histogram.total_s)
        return family
