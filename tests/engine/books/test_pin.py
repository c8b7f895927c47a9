"""Every part of the `pin` book is really used."""

import math

import numpy as np
import pytest

from tests.engine.venues import batch, small_venue
from twinbook.engine.records import Action, EventKind, Side


def nodes(matcher):
    return matcher.image().layout["pin_nodes"].tolist()


def sell(matcher, ids, price=100):
    matcher.apply(batch(id=ids, side=Side.SELL, price=price, qty=1), 0)
    matcher.check_invariants()


def test_capacity_falls_with_depth():
    matcher = small_venue()
    sell(matcher, range(4), price=[100, 105, 150, 1000])
    assert [capacity for capacity, _ in nodes(matcher)] == [32, 16, 8, 4]


@pytest.mark.parametrize(
    ("cancelled", "sizes"),
    [(70, [32] * 4), (40, [32] * 4), (5, [31, 32, 32, 32, 1])],
    ids=["one hop", "two hops", "too far"],
)
def test_a_push_forward_fills_a_gap_within_two_hops_and_keeps_the_order(cancelled, sizes):
    matcher = small_venue()
    sell(matcher, range(128))
    matcher.apply(batch(action=Action.CANCEL, id=cancelled), 0)
    sell(matcher, 128)
    assert [orders for _, orders in nodes(matcher)] == sizes
    events = matcher.apply(batch(id=999, side=Side.BUY, price=100, qty=128), 0)
    makers = events["maker_id"][events["kind"] == EventKind.TRADE]
    assert makers.tolist() == [each for each in range(129) if each != cancelled]


@pytest.mark.parametrize("prices", [[1, 2, 3], [3, 2, 1], [1, 3, 2], [3, 1, 2]])
def test_each_rotation_lifts_the_middle_price(prices):
    matcher = small_venue()
    sell(matcher, range(3), price=prices)
    assert matcher.image().layout["pin_levels"]["height"].tolist() == [1, 2, 1]


@pytest.mark.parametrize(("price", "levels"), [(11, 3), (20, 3), (29, 3), (10, 3), (9, 4), (31, 4)])
def test_a_price_between_its_neighbours_takes_over_a_vacant_level(price, levels):
    matcher = small_venue()
    sell(matcher, range(3), price=[10, 20, 30])
    matcher.apply(batch(action=Action.CANCEL, id=1), 0)
    sell(matcher, 3, price=price)
    assert matcher.state.row("level_pool")["live"] == levels
    assert matcher.image().layout["pin_levels"]["rank"].tolist() == sorted({10, price, 30})


def test_the_tree_stays_balanced_as_levels_come_and_go():
    matcher = small_venue()
    sell(matcher, range(1000), price=np.arange(1, 1001))
    for left, cancelled in enumerate(np.random.default_rng(1).permutation(1000)):
        if left % 100 == 0:
            height = matcher.image().layout["pin_levels"]["height"].max()
            assert height <= 1.45 * math.log2(1002 - left)
        matcher.apply(batch(action=Action.CANCEL, id=cancelled), 0)
        matcher.check_invariants()
    assert matcher.resting_orders == 0
