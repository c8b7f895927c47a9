"""The weight and the load of commands, which bound a frame."""

import numpy as np
import pytest

from tests.engine.venues import batch, small_venue
from twinbook.engine import weights
from twinbook.engine.model import commands
from twinbook.engine.records import ABSENT, Action, Command, Side, TimeInForce

MANY, UNBOUNDED = 40_000, 2**62
IDS = np.arange(1, MANY + 1)


def take(matcher, rows, max_records=UNBOUNDED, max_weight=UNBOUNDED, max_load=UNBOUNDED):
    return weights.take(matcher.state, rows.view(np.uint8).data, max_records, max_weight, max_load)


def load_of(matcher, **columns):
    return take(matcher, batch(**columns))[3]


def test_an_iceberg_weighs_its_hidden_slices_unless_it_will_be_rejected():
    rows = batch(side=Side.BUY, price=1, qty=[10, 1000, 10**18], display_qty=[0, 10, 1])
    assert take(small_venue(), rows)[:3] == (3, 3, 1 + 100 + 1)
    assert take(small_venue(), rows, max_weight=2)[:3] == (2, 2, 101)


def test_a_cut_never_parts_a_text_from_its_command():
    matcher = small_venue()
    named = commands.order_command(matcher.catalog, Action.CANCEL, "a name")
    assert take(matcher, np.concatenate([named, named]), max_records=1)[:2] == (2, 1)


def test_plain_orders_beside_a_large_book_have_no_further_load():
    matcher = small_venue()
    matcher.apply(batch(id=IDS, side=Side.SELL, price=100 + IDS % 50, qty=100), 0)
    assert load_of(matcher, side=Side.BUY, price=99, qty=10**6) == 1
    assert load_of(matcher, side=Side.BUY, price=200, qty=100) <= 3


@pytest.mark.parametrize(
    ("book", "settings", "heavy"),
    [
        ({"price": IDS}, {}, {"price": MANY, "qty": MANY}),
        ({"price": IDS}, {}, {"price": MANY, "qty": 10**9, "tif": TimeInForce.FOK}),
        ({}, {"allocation": "pro_rata"}, {"qty": 1}),
        ({"qty": 5, "tif": TimeInForce.AON}, {}, {"qty": 5}),
        ({"id": 1, "qty": 90_000, "display_qty": 1}, {}, {"qty": 90_000}),
        ({"id": 1, "qty": 2, "display_qty": 1}, {}, {"action": Action.MODIFY, "qty": 90_000}),
        ({}, {}, {"action": Action.MASS_CANCEL}),
    ],
)
def test_an_expensive_command_has_a_heavy_load(book, settings, heavy):
    matcher = small_venue()
    matcher.apply(commands.configure(matcher.catalog, settings, symbol="S0"), 0)
    matcher.apply(batch(**{"id": IDS, "side": Side.SELL, "price": 1, "qty": 1} | book), 0)
    assert load_of(matcher, **{"side": Side.BUY, "price": 1} | heavy) > 2000


def test_any_bytes_can_be_weighed():
    matcher, random = small_venue(), np.random.default_rng(1)
    matcher.apply(batch(id=IDS, side=1 + IDS % 2, price=1 + IDS % 2 * 9, qty=9, display_qty=1), 0)
    rows = np.frombuffer(bytearray(random.bytes(80 * 5000)), Command.dtype)
    for name in ("action", "account", "instrument", "side", "tif", "type"):
        rows[name] = random.integers(-1, 5, len(rows))
    rows["qty"][::7], rows["price"][::5] = ABSENT, ABSENT
    records, count, weight, load = take(matcher, rows)
    assert records == count == len(rows) <= weight <= load


def test_all_or_none_orders_that_nothing_reaches_add_no_load():
    matcher = small_venue()
    matcher.apply(batch(id=IDS, side=Side.SELL, price=100, qty=5, tif=TimeInForce.AON), 0)
    assert load_of(matcher, side=Side.BUY, price=99, qty=5) == 1
    assert load_of(matcher, action=Action.CANCEL, id=1) == 1


@pytest.mark.parametrize("flags", [0, 1])
def test_a_mass_cancel_that_is_repeated_adds_no_load(flags):
    matcher, cancel = small_venue(), {"action": Action.MASS_CANCEL, "flags": flags}
    matcher.apply(batch(id=IDS, side=Side.BUY, price=100, qty=5), 0)
    matcher.apply(batch(**cancel, side=Side.SELL), 0)
    assert load_of(matcher, **cancel, side=Side.SELL) == 1
    assert load_of(matcher, **cancel, side=Side.BUY) > MANY
