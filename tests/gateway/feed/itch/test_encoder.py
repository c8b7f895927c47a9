"""The ITCH messages for each rule, and the instruments and orders that ITCH refuses."""

import numpy as np
import pytest

from tests.engine.shown_book import shown_book
from tests.gateway.feed.readers import independent_read, standing_prints
from twinbook import Engine
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import FIRST_RULES, Event, EventKind
from twinbook.engine.structs import join_rows
from twinbook.gateway.feed.checkpoint import CheckpointStore
from twinbook.gateway.feed.itch.crosses import CORRECTIONS_FROM, RUNS_KEPT, TradeRun
from twinbook.gateway.feed.itch.decoder import decode, split
from twinbook.gateway.feed.itch.encoder import refusal
from twinbook.gateway.feed.pipeline import Checkpoint, Pipeline

HOUR = 3600 * 10**9
DAY = 1_799_971_200 * 10**9  # a midnight, UTC
SUMMARY = ("reference", "side", "paired", "shares", "imbalance", "direction", "price", "state")


class Published(Engine):
    """An engine whose events go to a market data pipeline."""

    def __init__(self, tick="0.01", lot=1, first_command=None, **settings):
        super().__init__(accounts=[])
        self.pipeline, self.read = Pipeline(self._matcher.catalog, Checkpoint(), 2**20), 0
        self._matcher._run = self._run_and_publish
        self.time, self.records = DAY + HOUR, Event.zeros(0)
        if first_command is not None:
            self.process(first_command)
        self.add_account("secret")
        self.add_instrument("ACME", tick, lot, **settings)

    def _run_and_publish(self, *arguments):
        events = Matcher._run(self._matcher, *arguments)
        self._matcher.catalog  # noqa: B018 - reading it brings it up to date
        list(self.pipeline.apply(events.copy()))
        self.records = join_rows([self.records, events], Event)
        return events

    def bust_trade(self, trade_id):
        """Return the type and match number of each message that the bust makes, and any size."""
        trades = self.records[self.records["kind"] == EventKind.TRADE]
        before = len(self.data)
        self.process(life_cycle.bust(self._matcher.catalog, trades[trades["trade_id"] == trade_id]))
        names = ("type", "match", "shares", "cross_type")
        messages = map(decode, split(self.data[before:]))
        return [tuple(each[name] for name in names if name in each) for each in messages]

    def restart(self, store):
        self.pipeline = Pipeline(self._matcher.catalog, store.load(), 2**20)

    @property
    def data(self):
        return self.pipeline.retransmit_buffer.contents()[0]

    def new_messages(self):
        """The messages about orders and phases since the last call, in short."""
        messages = list(map(decode, split(self.data)))
        fresh, self.read = messages[self.read :], len(messages)
        return [
            " ".join(str(each[name]) for name in ("type", *SUMMARY, "cross_type") if name in each)
            for each in fresh
            if each["type"] not in "SR"
        ]


def test_the_stream_opens_with_the_first_change_and_is_stamped_from_midnight():
    venue = Published(lot=100)
    assert venue.data == b""
    venue.submit("a", "sell", "1.25", 300)
    stamp = {"locate": 1, "time": HOUR, "stock": "ACME"}
    assert list(map(decode, split(venue.data))) == [
        *({"type": "S", "locate": 0, "time": HOUR, "event": event} for event in "OSQ"),
        {"type": "R", **stamp, "lot": 100},
        {"type": "H", **stamp, "state": "T", "reason": ""},
        {"type": "A", **stamp, "reference": 1, "side": "S", "shares": 300, "price": 12_500},
    ]


def test_an_order_appears_only_after_its_own_trades():
    venue = Published()
    venue.submit("a", "sell", 1, 5)
    venue.submit("b", "buy", 2, 8)
    venue.modify("b", qty=2)
    venue.modify("b", price=3)
    venue.submit("c", "sell", 4, 1, tif="ioc")
    assert venue.new_messages() == [
        *("H T", "A 1 S 5 10000", "E 1 5", "A 2 B 3 20000"),
        *("X 2 1", "D 2", "A 3 B 2 30000"),
    ]


def test_hidden_orders_reserves_and_ids_leave_no_trace():
    ordinary, hiding = Published(), Published()
    ordinary.submit("x", "sell", 5, 10)
    hiding.submit("stop", "buy", 9, 7, type="stop_limit", stop_price=8)
    hiding.submit("aon", "buy", 2, 50, tif="aon")
    hiding.submit("iceberg", "sell", 5, 1000, display_qty=10)
    hiding.modify("iceberg", qty=500)
    hiding.modify("aon", price=3)
    hiding.cancel("stop")
    assert hiding.data == ordinary.data
    hiding.new_messages()
    hiding.submit("b", "buy", 5, 12)
    hiding.submit("c", "sell", 3, 50)
    assert hiding.new_messages() == ["E 1 10", "A 2 S 10 50000", "E 2 2", "P 50 30000"]


def test_auctions_print_once_and_say_which_they_are():
    times = {"opening_auction": "02:00", "open": "03:00", "closing_auction": "04:00"}
    venue = Published(schedule=times | {"close": "05:00"})
    venue.advance(DAY + 2 * HOUR)
    venue.submit("a", "buy", 2, 10)
    venue.submit("b", "sell", 1, 4)
    venue.advance(DAY + 2 * HOUR + 10**9)
    venue.advance(DAY + 3 * HOUR)
    assert venue.new_messages() == [
        *("H H", "H Q", "I 0 0 O 0 O", "A 1 B 10 20000", "A 2 S 4 10000", "I 4 6 B 20000 O"),
        *("C 1 4 20000", "C 2 4 20000", "Q 4 20000 O", "H T"),
    ]
    venue.advance(DAY + 4 * HOUR)
    venue.submit("c", "sell", 2, 6)
    venue.advance(DAY + 5 * HOUR)
    assert venue.new_messages()[-2:] == ["Q 6 20000 C", "H H"]
    read = independent_read(venue.data, "trades", "noii", "halts")
    assert read.take_trades()["size"].tolist() == [4, 6]
    assert read.take_noii()["imbalance"].tolist() == [0, 6, 0]
    assert read.take_halts()["state"].tobytes() == b"HQTQH"


def test_an_order_that_does_not_fit_is_left_out_until_it_does():
    venue, limit = Published(tick="0.0001", negative_prices=True), 2**32 - 1
    venue.submit("dear", "sell", "200000.0001", 1)
    venue.submit("free", "buy", 0, 1)
    venue.submit("large", "sell", 7, limit + 2)
    venue.submit("edge", "sell", "200000", limit)
    venue.cancel("dear")
    assert venue.new_messages() == ["H T", f"A 4 S {limit} 2000000000"]
    venue.submit("b", "buy", 7, 1)
    venue.submit("c", "buy", 7, 1)
    venue.submit("d", "sell", 0, 1)
    assert venue.new_messages() == ["P 1 70000", "P 1 70000", f"A 3 S {limit} 70000"]
    (warning,) = venue.pipeline.encoder.warnings()
    assert "'ACME'" in warning and warning.endswith("does not fit: 4")


@pytest.mark.parametrize(
    ("number", "fields", "cause"),
    [
        (0, ("NINECHARS", 1), "symbol"),
        (0, ("ÄB", 1), "symbol"),
        (0, ("AB ", 1), "symbol"),
        (0, ("A", "0.00005"), "tick"),
        (0, ("A", 200_001), "tick"),
        (0, ("A", 1, "0.5"), "lot"),
        (0, ("A", 1, 2**32), "lot"),
        (65_535, ("A", 1), "first 65,535"),
    ],
)
def test_an_instrument_that_does_not_fit_is_refused(number, fields, cause):
    assert cause in refusal(number, Instrument.of(*fields))
    assert refusal(65_534, Instrument.of("8 CHARS.", "0.0001", 2**32 - 1)) is None


def test_a_refused_instrument_is_absent_from_itch_alone():
    venue = Published(lot="0.5")
    venue.submit("a", "buy", 1, 1)
    assert venue.data == b""
    assert venue.pipeline.books[0].bids.best() == [(100, 2, 1)]


def test_a_new_primary_is_a_system_event_that_leaves_the_book_alone():
    venue = Published()
    venue.process(commands.begin_epoch(1))
    assert venue.data == b""
    venue.submit("a", "sell", 1, 5)
    venue.process(commands.begin_epoch(7))
    *_, notice = map(decode, split(venue.data))
    assert notice == {"type": "S", "locate": 0, "time": HOUR, "event": "S", "epoch": 7}
    assert independent_read(venue.data, "trades").stats()["live_orders"] == 1


def test_a_spread_is_refused_and_its_fills_print_once_on_each_leg():
    venue = Published(tick=1)
    venue.add_instrument("BOLT", 1)
    venue.add_instrument("A-B", 1, legs={"ACME": 1, "BOLT": -1})
    venue.submit("spread", "sell", -2, 9, symbol="A-B")
    venue.submit("bolt", "sell", 12, 5, symbol="BOLT")
    venue.submit("acme", "buy", 10, 7, symbol="ACME")
    assert sorted(venue.new_messages()) == [
        "A 2 S 5 120000", "A 3 B 2 100000", "E 2 5", "H T", "H T", "P 5 100000",
    ]  # fmt: skip
    (warning,) = venue.pipeline.encoder.warnings()
    assert "'A-B'" in warning and "negative" in warning


def test_an_order_that_completes_a_ratio_stands_before_the_slice_that_it_sets_off():
    venue = Published(tick=1)
    venue.add_instrument("BOLT", 1)
    venue.submit("bolt", "buy", 10, 1, symbol="BOLT")
    venue.submit("iceberg", "sell", 10, 4, display_qty=2)
    venue.submit("spread", "buy", 40, 1, symbol="ACME:5|BOLT:-1")
    venue.submit("plain", "sell", 10, 4)
    shown = venue.pipeline.tracker.shown(0)
    queue = shown[shown["reference"].argsort()][["number", "qty"]].tolist()
    assert queue == [(number, qty) for number, _, _, _, qty in shown_book(venue._matcher)]
    assert [qty for _, qty in queue] == [1, 2]


def test_a_bust_breaks_the_match_that_was_published_and_no_other():
    venue = Published(tick=1)
    venue.add_instrument("BOLT", 1)
    venue.add_instrument("A-B", 1, legs={"ACME": 1, "BOLT": -1})
    venue.submit(1, "sell", -2, 9, symbol="A-B")
    venue.submit(2, "sell", 12, 5, symbol="BOLT")
    venue.submit(3, "buy", 10, 5, symbol="ACME")
    venue.submit(4, "buy", 500_000, 1, symbol="ACME", tif="aon")
    venue.submit(5, "sell", 500_000, 1, symbol="ACME")
    spread, acme, bolt, too_dear = map(venue.bust_trade, (1, 2, 3, 4))
    assert (spread, acme, bolt, too_dear) == ([], [("B", 2)], [("B", 3)], [])
    assert standing_prints(map(decode, split(venue.data))) == []
    assert venue.pipeline.books[0].latest_trades(9) == []
    independent_read(venue.data, "trades")


def test_a_bust_of_an_auctions_trade_corrects_the_cross_also_after_a_restart(tmp_path):
    venue, store = Published(tick=1), CheckpointStore(tmp_path / "feed.npz", bytes(16))
    venue.set_phase("auction")
    venue.submit(1, "buy", None, 1, type="market", tif="at_open")
    venue.submit(2, "sell", None, 1, type="market", tif="at_open")
    for id, qty in enumerate((2, 4, 8), 3):
        venue.submit(id, "sell", 5, qty)
    venue.new_messages()
    venue.submit(6, "buy", 5, 14, tif="at_open")
    venue.set_phase("continuous")
    assert venue.new_messages() == [
        "C 1 2 50000", "C 2 4 50000", "C 3 8 50000", "Q 15 50000 H", "H T",
    ]  # fmt: skip
    first, second, third = (CORRECTIONS_FROM + trade_id for trade_id in (2, 1, 4))
    assert venue.bust_trade(2) == [("B", 2), ("B", 4), ("Q", first, 13, "H")]
    store.save(venue.pipeline.checkpoint())
    venue.restart(store)
    assert venue.bust_trade(1) == [("B", first), ("Q", second, 12, "H")]
    assert venue.bust_trade(4) == [("B", second), ("Q", third, 4, "H")]
    assert venue.bust_trade(3) == [("B", 3), ("B", third)]
    assert standing_prints(map(decode, split(venue.data))) == []


def test_only_the_latest_crosses_are_kept():
    venue, runs = Published(tick=1), TradeRun.zeros(2 * RUNS_KEPT)
    venue.pipeline = Pipeline(venue._matcher.catalog, Checkpoint(runs=runs), 2**20)
    venue.set_phase("auction")
    for id, side, qty in ((1, "buy", 3), (2, "sell", 1), (3, "sell", 2)):
        venue.submit(id, side, 5, qty)
    venue.set_phase("continuous")
    assert venue.bust_trade(2) == [("B", 2), ("Q", CORRECTIONS_FROM + 2, 1, "H")]
    assert venue.pipeline.encoder.row("writing")["runs"] == RUNS_KEPT


def test_an_upgrade_is_silent_and_an_old_checkpoint_gives_the_same_stream(tmp_path):
    def stream(is_restarted):
        venue = Published(tick=1, first_command=commands.begin_epoch(3, FIRST_RULES))
        venue.set_phase("auction")
        for id, side, qty in ((1, "buy", 2), (2, "sell", 1), (3, "sell", 1)):
            venue.submit(id, side, 5, qty)
        venue.set_phase("continuous")
        if is_restarted:
            store = CheckpointStore(tmp_path / "feed.npz", bytes(16))
            store.save(venue.pipeline.checkpoint())
            with np.load(store.path) as saved:
                old = {name: saved[name] for name in {*saved} - {"runs", "epoch", "rules_version"}}
            np.savez(store.path, **old)
            venue.restart(store)
        for epoch in (3, 3, 4):
            venue.process(commands.begin_epoch(epoch))
        assert venue.bust_trade(1) == [("B", 1)]
        return venue.data

    assert (data := stream(False)) == stream(True)
    assert [each["epoch"] for each in map(decode, split(data)) if "epoch" in each] == [4]


def test_a_decrement_shrinks_a_resting_order_and_never_shows_an_arriving_one_early():
    venue = Published(tick=1)
    venue.add_account("other")
    venue.submit(1, "sell", 5, 10)
    venue.submit(2, "sell", 6, 1, account="other")
    venue.new_messages()
    venue.submit(3, "buy", 6, 4, stp="decrement")
    venue.submit(4, "buy", 6, 9, stp="decrement")
    venue.submit(5, "sell", 6, 9, min_qty=3, account="other")
    assert venue.new_messages() == ["X 1 4", "D 1", "E 2 1", "A 3 B 2 60000"]


def test_a_stop_that_rests_while_time_is_caught_up_shows_as_if_time_had_been_stepped():
    def messages(hours):
        times = {"opening_auction": "02:00", "open": "03:00", "closing_auction": "04:00"}
        venue = Published(tick=1, schedule=times | {"close": "05:00"})
        venue.advance(DAY + 2 * HOUR)
        venue.submit(1, "buy", 5, 1)
        venue.submit(2, "sell", 5, 1)
        venue.submit(3, "sell", 4, 2, tif="at_close")
        venue.submit(4, "buy", 4, 3, type="stop_limit", stop_price=5)
        for hour in hours:
            venue.advance(DAY + hour * HOUR)
        return [each for each in map(decode, split(venue.data)) if each["type"] != "I"]

    assert (coarse := messages([6])) == messages([3, 4, 5, 6])
    assert "".join(each["type"] for each in coarse).endswith("CCQHAHCQH")


def test_a_delisted_symbol_is_listed_again_under_a_new_locate():
    venue = Published(tick=1)
    venue.submit(1, "sell", 5, 3)
    venue.submit(2, "buy", 5, 1)
    before = len(venue.data)
    venue.delist("ACME")
    venue.add_instrument("ACME", "0.01", 100)
    venue.submit(3, "sell", "0.05", 300)
    assert venue.bust_trade(1) == [("B", 1)]
    assert [
        (each["type"], each["locate"], each.get("reason", each.get("lot")))
        for each in map(decode, split(venue.data[before:]))
    ] == [
        *(("D", 1, None), ("H", 1, "CLSD"), ("H", 1, "DLST")),
        *(("R", 2, 100), ("H", 2, ""), ("A", 2, None), ("B", 1, None)),
    ]
    assert [book.number for book in venue.pipeline.books] == [1]
    assert independent_read(venue.data, "trades").stats()["live_orders"] == 1
