"""A real node's status and snapshots beside a large book."""

import resource
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from tests.engine.venues import batch
from tests.ops.pairs import LONG_TIMEOUTS, connect, keep_only_a, kinds
from twinbook.engine.errors import TwinbookError
from twinbook.engine.records import Side

ORDERS = 300_000
BATCH = 30_000


@pytest.fixture
def node(scratch):
    """The only node, with a large book. It has made a snapshot and a status, and so its threads."""
    keep_only_a(scratch)
    scratch.edit("", LONG_TIMEOUTS)
    scratch.start("a")
    scratch.wait_for_status("a", lambda status: status.taking_orders, "to take orders")
    scratch.venue.take_snapshot()
    scratch.venue.status("a", in_full=True)
    random = np.random.default_rng(0)
    with connect(scratch) as client:
        for _ in range(ORDERS // BATCH):
            ids, qty = random.integers(1, 2**62, BATCH), random.integers(1, 2**30, BATCH)
            client.process(batch(id=ids, side=Side.BUY, price=1 + ids % 5000, qty=qty))
    assert scratch.venue.status("a").resting_orders == ORDERS
    return psutil.Process(scratch.processes["a"].pid)


def private_bytes(node):
    memory = node.memory_info()
    return memory.rss - memory.shared


def test_full_statuses_do_not_grow_a_node_and_have_one_child_at_a_time(scratch, node):
    before, children = private_bytes(node), set()
    statuses = [scratch.venue.status("a", in_full=True) for _ in range(10)]
    with ThreadPoolExecutor(10) as pool:
        asked = [pool.submit(scratch.venue.status, "a", True) for _ in range(10)]

        def are_answered():
            children.add(sum(child.is_running() for child in node.children()))
            return all(each.done() for each in asked)

        scratch.wait(are_answered, "the statuses")
    statuses += [each.result() for each in asked]
    assert all(each.state_hash and not each.disagreements for each in statuses)
    assert len({each.state_hash for each in statuses}) == len({each.seq for each in statuses})
    assert max(children) <= 1
    assert private_bytes(node) - before < 20 * ORDERS


def test_a_node_with_no_memory_for_a_snapshot_trades_on(scratch, node):
    unlimited = node.rlimit(resource.RLIMIT_AS)
    with connect(scratch) as client:
        node.rlimit(resource.RLIMIT_AS, (node.memory_info().vms + 2**21, unlimited[1]))
        with pytest.raises(TwinbookError, match="was not written"):
            scratch.venue.take_snapshot()
        assert "was not written" in scratch.log("a")
        assert scratch.venue.status("a", in_full=True).role == "primary"
        assert "trade" in kinds(client.submit("after", "sell", price="0.01", qty=1))
    node.rlimit(resource.RLIMIT_AS, unlimited)
    assert scratch.venue.take_snapshot()[1] == ["a"]
    assert "was not written" not in scratch.venue.status("a").note
