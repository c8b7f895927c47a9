"""An image holds all of the logical state, and an invalid one is refused."""

import pytest

from tests.engine.script import check, run
from tests.engine.venues import batch, small_venue
from twinbook.engine.image import Image, ImageError
from twinbook.engine.matcher import BOOKS, Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import Parameter, Side

each_book = pytest.mark.parametrize("book", BOOKS)


@each_book
def test_s1_a_lost_place_stays_lost(book):
    engine = check("sell a 5@100\nsell b 5@100\nmodify a 8 -> modified a 8@100")
    engine._matcher = Matcher(book, engine._matcher.image())
    assert run(engine, "buy", "c", "5@100") == ["trade c b 5@100"]


@each_book
def test_s1_an_iceberg_keeps_its_place_and_its_slice(book):
    engine = check("""
        sell a 9@100 display_qty=3
        sell b 1@100
        buy c 5@100 -> trade c a 3@100; refilled a 3; trade c b 1@100; trade c a 1@100
        sell d 1@100
    """)
    engine._matcher = Matcher(book, engine._matcher.image())
    assert run(engine, "buy", "e", "3@100") == [
        "trade e a 2@100",
        "refilled a 3",
        "trade e d 1@100",
    ]


@each_book
def test_s2_prices_stops_expiries_positions_and_halts_come_back(book):
    engine = check("""
        set account=X max_position=5
        sell a 5@100
        buy b 4@100 account=X -> trade b a 4@100
        buy s 1 type=stop stop_price=101
        buy g 1@90 tif=gtd expires=00:01
        phase halted duration_ms=120000 -> halted operator
    """)
    engine._matcher = Matcher(book, engine._matcher.image())
    check(
        """
        buy c 1@100 -> rejected c market_halted
        at 00:01    -> cancelled g 1 expired
        at 00:02    -> auction time_elapsed; imbalance 0
        at 00:03    -> continuous time_elapsed
        buy c 2@100 account=X -> rejected c position_limit
        modify s stop_price=100 -> modified s 1; triggered s; trade s a 1@100
    """,
        engine=engine,
    )


@each_book
def test_s2_counters_limits_and_senders_come_back(book):
    original = small_venue()
    for part in (
        commands.open_sender(1, 0, "desk", 7, 0),
        commands.set_parameter(Parameter.MAX_ORDERS, 2, instrument=0),
        batch(id=[1, 2], sender=1, request=[1, 2], side=[1, 2], price=100, qty=[5, 2]),
    ):
        original.apply(part, 50)
    restored = Matcher(book, original.image())
    orders = batch(id=[3, 4, 5, 6], side=[2, 1, 1, 1], price=100, qty=1)
    further = join_commands([orders, commands.cancel_sender_orders(1)])
    assert restored.apply(further, 0).tobytes() == original.apply(further, 0).tobytes()
    assert restored.image().state_hash() == original.image().state_hash()
    assert restored.senders.tobytes() == original.senders.tobytes()


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("id", 1, "two orders with one id"),
        ("account", 3, "account is out of range"),
        ("instrument", -1, "instrument is out of range"),
        ("side", 0, "side is out of range"),
        ("qty", 0, "qty is out of range"),
        ("lane", 6, "lane is out of range"),
        ("lane", 3, "contradict"),
        ("hidden", 5, "contradict"),
        ("name", 99, "names do not match"),
    ],
)
def test_s3_an_invalid_image_is_refused_and_the_running_state_stays(field, value, message):
    matcher = small_venue()
    matcher.apply(batch(id=[1, 2], side=Side.SELL, price=[100, 101], qty=5), 0)
    before = matcher.image().state_hash()
    tables = matcher.image().tables
    tables["orders"][field][-1] = value
    with pytest.raises(ImageError, match=message):
        Matcher(matcher.book, Image(tables))
    assert matcher.image().state_hash() == before


@each_book
def test_a_clone_is_equal_and_independent(book):
    matcher = small_venue(book)
    matcher.apply(batch(id=[1, 2], side=Side.SELL, price=100, qty=5), 0)
    before, clone = matcher.image().state_hash(), matcher.clone()
    matcher.apply(batch(id=3, side=Side.BUY, price=100, qty=7), 0)
    assert clone.image().state_hash() == before != matcher.image().state_hash()
