"""What clients learn of delistings and busts, and how they enter the orders of version 2."""

from decimal import Decimal

import pytest

from tests.forking import ForkedVenue
from tests.ops.pairs import LONG_TIMEOUTS, add_account, connect, keep_one_node_each, kinds
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import UNKNOWN

SYMBOLS = "ABCD"  # A and C are in p1, B and D in p2


@pytest.fixture(scope="module")
def venue(tmp_path_factory):
    instruments = [Instrument.of(symbol, "0.01") for symbol in SYMBOLS]
    with ForkedVenue(tmp_path_factory.mktemp("life"), instruments, partitions=2) as scratch:
        keep_one_node_each(scratch)
        add_account(scratch, "other")
        scratch.edit("", LONG_TIMEOUTS)
        scratch.start(*scratch.nodes)
        yield scratch


def operate(venue, partition, build):
    with venue.venue.connect_as_operator(partition=partition, timeout_s=120) as operator:
        answers = operator.decode(operator.process(build(operator.catalog)))
    assert answers[-1].event == "applied"


def list_again(venue, partition, symbol, tick):
    instrument = Instrument.of(symbol, tick)
    operate(
        venue, partition, lambda own: commands.list_instrument(len(own.instruments), instrument)
    )


def next_event(client, kind):
    while not (found := [each for each in client.events(60) if each.event == kind]):
        pass
    return found[0]


@pytest.mark.parametrize(("symbol", "partition"), [("C", "p1"), ("D", None)])
def test_a_symbol_is_delisted_and_listed_again_with_another_tick(venue, symbol, partition):
    """The second moves to the other partition as well."""
    with connect(venue, partition=partition) as client:
        assert client.catalog.rules_version == 2
        client.submit(1, "buy", "9.99", 1, symbol=symbol)
        old = client.catalog.instrument_number(symbol)
        operate(venue, partition or "p2", lambda own: life_cycle.delist(own, symbol))
        assert next_event(client, "delisted").symbol == symbol
        assert client.catalog.delisted >= {old}
        assert client.catalog.instrument_number(symbol) == UNKNOWN
        assert client.submit(1, "buy", 9, 1, symbol=symbol)[0].reason == "unknown_symbol"

        list_again(venue, "p1", symbol, "0.5")
        while client.catalog.instrument_number(symbol) == UNKNOWN:
            client.receive(0.01)
        with connect(venue, partition=partition, after=0) as late:
            assert next_event(late, "cancelled").price == Decimal("9.99")
            for each in (client, late):
                assert each.submit(2, "buy", "9.99", 1, symbol=symbol)[0].reason == "price_off_tick"
                assert each.submit(2, "buy", "9.5", 1, symbol=symbol)[0].price == Decimal("9.5")
                assert kinds(each.cancel(2)) == ["cancelled"]


def test_a_bust_reaches_each_party_with_the_other_hidden(venue):
    with (
        connect(venue) as maker,
        connect(venue, "other") as taker,
        venue.venue.connect_as_operator(partition="p2") as operator,
    ):
        maker.submit("m", "sell", 10, 5, symbol="B")
        taker.submit("t", "buy", 10, 5, symbol="B")
        trade = next_event(operator, "trade")
        operate(
            venue, "p2", lambda own: life_cycle.bust_event(own, trade, [0] * len(own.instruments))
        )
        seen = [next_event(each, "busted") for each in (maker, taker, operator)]
    assert [(e.account, e.id, e.maker_account, e.maker_id, e.trade_id) for e in seen] == [
        (None, None, "trader", "m", trade.trade_id),
        ("other", "t", None, None, trade.trade_id),
        ("other", "t", "trader", "m", trade.trade_id),
    ]


def test_the_new_terms_travel_and_a_decrement_is_part_of_its_causes_answer(venue):
    with connect(venue) as client:
        assert kinds(client.submit(1, "sell", None, 1, type="trailing_stop", trail=1)) == [
            "accepted"
        ]
        assert kinds(client.modify(1, trail="0.5")) == ["modified"]
        assert client.submit(2, "buy", 1, 5, min_qty=2)[-1].reason == "unfilled"
        assert (
            client.submit(3, "buy", None, None, type="market", quote_qty=50)[-1].reason
            == "unfilled"
        )
        client.submit(4, "sell", 20, 5)
        client.submit(5, "buy", 19, 2, stp="decrement")
        answer = [(e.event, e.id, e.leaves, e.reason) for e in client.modify(5, price=20)]
        assert answer[0] == ("modified", 5, 2, None)
        assert set(answer[1:]) == {
            ("modified", 4, 3, "self_trade"),
            ("cancelled", 5, 0, "self_trade"),
        }
        assert client.unanswered == 0
