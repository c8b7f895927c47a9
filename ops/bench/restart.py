"""The benchmark of a pair's time to trade again after both nodes were killed."""

import time

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.batches import count_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.structs import Rows
from twinbook.ops.bench.large_state import far_orders
from twinbook.ops.bench.pair import Figures, scratch_pair
from twinbook.ops.harness.scratch_venue import TIMEOUT_S

NO_SNAPSHOTS = "[snapshots]\nevery_commands = 1_000_000_000_000"


def measure_restart(
    catalog: Catalog, batches: list[Rows], durability: str, resting: int
) -> Figures:
    """Rest some orders, take a snapshot, send the batches, and time a start from there."""
    with scratch_pair(catalog, batches, durability, settings=NO_SNAPSHOTS) as pair:
        with pair.venue.connect_as_operator(timeout_s=TIMEOUT_S) as client:
            for flow in (far_orders(resting), batches):
                pair.venue.take_snapshot()
                for batch in flow:
                    client.send(batch)
                    client.receive()
                client.wait()
        before = pair.wait_until_caught_up()[0]
        pair.kill(*pair.nodes)
        began = time.perf_counter()
        pair.start(*pair.nodes)
        with pair.venue.connect_as_operator(timeout_s=TIMEOUT_S) as client:
            client.cancel("none", account=catalog.accounts[0])
            seconds = time.perf_counter() - began
        pair.wait_until_paired()
        first, second = pair.wait_until_caught_up()
    has_all = first.seq > before.seq and first.resting_orders == before.resting_orders
    if first.state_hash != second.state_hash or not has_all:
        raise TwinbookError("the nodes did not come back with the state that they had")
    return {
        "restart_seconds": round(seconds, 2),
        "resting_orders": before.resting_orders,
        "commands_after_snapshot": sum(map(count_commands, batches)),
    }
