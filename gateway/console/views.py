"""The views of a pair that the console and the terminal show. Each is also a JSON value."""

from typing_extensions import TypedDict

from twinbook.gateway.console.node_poller import NodePoller, Rates
from twinbook.replication.failover import versions
from twinbook.replication.failover.outlook import describe_lag, pair_among, why_no_failover
from twinbook.replication.messages.admin import Status, Vitals
from twinbook.replication.telemetry.histogram import Histogram

DOWN = "down"


class NodeView(TypedDict):
    name: str
    role: str
    epoch: int
    in_sync: bool
    note: str
    journal_seq: int
    matched_seq: int
    released_seq: int
    input_gate_lag: int
    output_gate_lag: int
    resting_orders: int
    sync_ms: float | None
    free_bytes: int
    short_of_room: bool
    lag: str  # of a replica, in words


class Point(TypedDict):
    """Half a second of a pair. `epoch` is 0 if it had no primary; `time_ms` counts from 1970."""

    time_ms: int
    epoch: int
    commands_per_second: float
    trades_per_second: float
    rejects_per_second: float
    median_ms: float | None
    p99_ms: float | None


class MomentView(TypedDict):
    time_ms: int
    node: str
    level: str
    event: str
    text: str


class PairView(TypedDict):
    """`state` is `in sync`, `trading`, `alone`, `halted` or `no primary`."""

    partition: str
    state: str
    why_no_failover: str  # empty if one would work now
    rules_version: int  # 0 if no node can say
    upgrade_advice: str  # that the upgrade is due, or what it waits for; empty if there is none
    nodes: list[NodeView]
    replicas: list[NodeView]
    now: Point


class Past(TypedDict):
    """A pair's recent points and timeline, oldest first."""

    points: list[Point]
    timeline: list[MomentView]


def pair_view(pollers: list[NodePoller], time_ms: int) -> PairView:
    """Describe a pair as it is now."""
    primary = max(
        filter(_is_primary, pollers), key=lambda each: _vitals(each).status.epoch, default=None
    )
    first_pair = [each.node.name for each in pollers if not each.node.replica]
    statuses = pair_among([_vitals(each).status for each in pollers], first_pair)
    members = {each.name for each in statuses}
    return PairView(
        partition=pollers[0].node.partition,
        state=_state(primary.vitals if primary else None, max(len(members), len(first_pair))),
        why_no_failover=why_no_failover(statuses),
        rules_version=versions.rules_version_of(statuses),
        upgrade_advice=versions.advice(statuses),
        nodes=[_node_view(each) for each in pollers if each.node.name in members],
        replicas=[_node_view(each) for each in pollers if each.node.name not in members],
        now=_point(primary, time_ms),
    )


def _is_primary(poller: NodePoller) -> bool:
    return _vitals(poller).status.role == "primary"


def _vitals(poller: NodePoller) -> Vitals:
    return poller.vitals or Vitals(Status(poller.node.name, DOWN, note=poller.error))


def _state(primary: Vitals | None, nodes: int) -> str:
    if primary is None:
        return "no primary"
    if not primary.status.taking_orders:
        return "halted"
    return "trading" if nodes == 1 else "in sync" if primary.status.in_sync else "alone"


def _node_view(poller: NodePoller) -> NodeView:
    vitals = _vitals(poller)
    status, syncs = vitals.status, poller.rates.syncs
    count = sum(syncs.counts)
    return NodeView(
        name=status.name,
        role=status.role,
        epoch=status.epoch,
        in_sync=status.in_sync,
        note=status.note,
        journal_seq=status.journal_seq,
        matched_seq=status.seq,
        released_seq=status.released_seq,
        input_gate_lag=vitals.input_gate_lag,
        output_gate_lag=vitals.output_gate_lag,
        resting_orders=status.resting_orders,
        sync_ms=round(1000 * syncs.total_s / count, 3) if count else None,
        free_bytes=vitals.free_bytes,
        short_of_room=vitals.short_of_room,
        lag=describe_lag(status),
    )


def _point(primary: NodePoller | None, time_ms: int) -> Point:
    rates = primary.rates if primary else Rates()
    return Point(
        time_ms=time_ms,
        epoch=_vitals(primary).status.epoch if primary else 0,
        commands_per_second=round(rates.released_per_second, 1),
        trades_per_second=round(rates.trades_per_second, 1),
        rejects_per_second=round(rates.rejects_per_second, 1),
        median_ms=_quantile_ms(rates.latency, 0.5),
        p99_ms=_quantile_ms(rates.latency, 0.99),
    )


def _quantile_ms(histogram: Histogram, share: float) -> float | None:
    seconds = histogram.quantile(share)
    return None if seconds is None else round(1000 * seconds, 3)
