"""Every part of the `pin` book is really used."""

import math

import numpy as np
import pytest

from tests.engine.venues import batch, small_venue
from twinbook.engine.books.pin.levels import HINT_STRIDE
from twinbook.engine.books.pin.rows import HINTS, RECENT_LEVELS
from twinbook.engine.records import Action, CommandFlag, EventKind, Side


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


def levels_in_tree(matcher):
    return np.count_nonzero(matcher.state.arrays["levels"]["height"])


def test_a_level_joins_the_tree_once_it_has_outlasted_the_recent_ones():
    matcher = small_venue()
    sell(matcher, range(RECENT_LEVELS), price=100 + np.arange(RECENT_LEVELS))
    matcher.apply(batch(action=Action.CANCEL, id=[0, 1]), 0)
    assert levels_in_tree(matcher) == 0
    sell(matcher, 1000 + np.arange(5), price=1000 + np.arange(5))
    assert levels_in_tree(matcher) == 3


@pytest.mark.parametrize("gap", [1, 50, 5000, HINTS, HINT_STRIDE])
def test_levels_that_share_hints_come_and_go_as_in_the_ladder(gap):
    rng, count = np.random.default_rng(gap), 500
    pin, ladder = (small_venue(book, instruments=3) for book in ("pin", "ladder"))
    for _ in range(30):
        sides, is_new = rng.integers(1, 3, count), rng.random(count) < 0.6
        rows = batch(
            action=np.where(is_new, Action.NEW, Action.CANCEL),
            flags=CommandFlag.DEFAULT_SYMBOL,
            instrument=rng.integers(0, 3, count),
            id=rng.integers(0, 2000, count),
            side=sides,
            price=10**9 + (2 * sides - 3) * gap * rng.integers(-5, 300, count),
            qty=rng.integers(1, 9, count),
        )
        assert pin.apply(rows, 0).tobytes() == ladder.apply(rows, 0).tobytes()
        pin.check_invariants()
    assert 100 < levels_in_tree(pin) < len(pin.image().layout["pin_levels"])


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
