"""The `ladder` book takes any price, in bounded memory."""

import numpy as np

from tests.engine.venues import batch, small_venue
from twinbook.engine.records import MAX_PRICE, Action, Side


def pages(matcher):
    return matcher.state.row("page_pool")["live"]


def test_neighbouring_prices_share_a_page():
    matcher = small_venue("ladder")
    matcher.apply(batch(id=range(64), side=Side.SELL, price=range(640, 704), qty=1), 0)
    assert pages(matcher) == 1


def test_scattered_prices_cost_a_page_each_at_most_and_give_it_back():
    rng, matcher = np.random.default_rng(1), small_venue("ladder")
    prices = np.unique([MAX_PRICE, *(rng.integers(1, 2**bits) for bits in [*range(1, 60)] * 8)])
    ids = rng.permutation(len(prices))
    matcher.apply(batch(id=ids, side=Side.SELL, price=prices[ids], qty=1), 0)
    assert matcher.image().tables["orders"]["price"].tolist() == prices.tolist()
    for cancelled in rng.permutation(ids):
        assert pages(matcher) < matcher.resting_orders
        matcher.apply(batch(action=Action.CANCEL, id=cancelled), 0)
        matcher.check_invariants()
    assert pages(matcher) == 0
