"""The search for a trade and its match: in events, and in a journal that is long or pruned."""

import random
from collections import Counter

import pytest

from tests.command_line import run
from tests.engine.spread_flow import SpreadFlow
from tests.ops.pairs import connect, keep_only_a
from twinbook.engine.matcher import Matcher
from twinbook.engine.model.batches import join_events
from twinbook.engine.model.events import decode_events
from twinbook.engine.records import EventKind
from twinbook.ops.harness.workload import Workload
from twinbook.ops.trade_search import MatchFinder


def find(trade_id, events, catalog, rng):
    """Read the events in pieces that end anywhere, also between a text and its event."""
    finder, start = MatchFinder(trade_id), 0
    while start < len(events):
        end = start + rng.choice([0, 1, 3, 200, 200])
        if trades := finder.read(events[start:end], catalog):
            return decode_events(join_events(trades), catalog)
        start = end
    return None


def test_each_trade_of_a_match_finds_the_same_whole_match():
    shapes, rng = Counter(), random.Random(0)
    for seed in range(12):
        flow, matcher = SpreadFlow(seed), Matcher()
        matcher.apply(flow.opening(), flow.time)
        events = join_events([matcher.apply(flow.batch(40), flow.time).copy() for _ in range(15)])
        catalog = matcher.catalog
        trades = [each for each in decode_events(events, catalog) if each.event == "trade"]
        assert find(len(trades) + 1, events, catalog, rng) is None
        while trades:
            match = find(trades[0].trade_id, events, catalog, rng)
            assert match == trades[: len(match)] == find(match[-1].trade_id, events, catalog, rng)
            del trades[: len(match)]
            on_spreads = [each for each in match if not (each.leg or each.maker_leg)]
            assert match[0] == on_spreads[0] and len({each.seq for each in match}) == 1
            legs = [
                catalog.instruments[catalog.require_instrument(each.symbol)].legs
                for each in on_spreads
            ]
            traded = {each.symbol for each in match if each not in on_spreads}
            assert traded == {leg.symbol for own in legs for leg in own}
            shapes[sum(map(bool, legs)), match[0].implied] += 1
    assert shapes.keys() == {(0, False), (1, False), (1, True), (2, True)}


@pytest.mark.parametrize("is_pruned", [False, True])
def test_a_trade_is_found_from_before_a_snapshot_and_a_restart(scratch, is_pruned):
    keep_only_a(scratch)
    retention = "[snapshots]\nevery_commands = 40_000\nkeep = 1\n[journal]"
    scratch.edit("[journal]", retention + "\nkeep_segments = 1" * is_pruned)
    scratch.start("a")

    def bust(trade_id, status=0):
        return run("admin", "bust", trade_id, "-c", scratch.config, status=status)

    with connect(scratch) as client:
        assert "it has had none" in bust(1, status=2).stderr
        events = join_events([client.process(batch) for batch in Workload(200_000).batches()])
        trades = events[events["kind"] == EventKind.TRADE]
    if is_pruned:
        scratch.wait(lambda: "deleted the journal" in scratch.log("a"), "retention")
    scratch.stop("a")
    scratch.start("a")

    assert f"its latest is {len(trades)}" in bust(len(trades) + 1, status=2).stderr
    wanted = [1, len(trades) // 2, len(trades)]
    if is_pruned:
        said = bust(1, status=2).stderr
        assert "pruned" in said
        wanted[:2] = [int(said.partition("begin with trade ")[2].partition(",")[0])]
    for trade_id in wanted:
        (trade,), (row,) = client.decode(trades[trade_id - 1 : trade_id]), bust(trade_id).rows
        for column in ("trade_id", "id", "maker_id", "side", "price", "qty"):
            assert row[column] == str(getattr(trade, column))
