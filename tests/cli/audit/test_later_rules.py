"""Replays, snapshots and shrinking under version 2 of the rules, and across the upgrade to it."""

import pytest

from tests.command_line import run_here
from tests.journal.journals import Recorder
from twinbook.cli.audit.shrink_runner import CommandTrial
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.batches import build_command
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Action, Bust, CalendarChange, EventKind, Scheduling
from twinbook.journal import frames
from twinbook.ops.audit.rebuilding import commands_for
from twinbook.ops.audit.views import VIEWS
from twinbook.snapshot.retention import Retention

CALENDAR = {
    "time_zone": "America/New_York",
    "holidays": ["2027-12-24"],
    "early_closes": {"2027-11-26": "13:00"},
    "schedule": {"open": "01:00", "close": "16:00"},
}
CLOSE = "2027-01-15T16:00:00-05:00"
HOUR = 3600 * 10**9


class Node(Recorder):
    """A recorder that begins under any version of the rules, and can be silent for hours."""

    def __init__(self, path, rules_version=2, **options):
        self._first = commands.begin_epoch(1, rules_version)
        super().__init__(path, 2**14, **options)

    @property
    def catalog(self):
        return self.machine.matcher.catalog

    def run(self, *batches):
        super().run(*(batches if self.seq else (self._first, *batches[1:])))

    def tick_after(self, hours):
        time = self.machine.matcher.time + hours * HOUR
        frame = frames.sequence(self.journal.tip, 1, time, [commands.tick()])
        self.journal.append(frame)
        self.machine.apply(frame)

    def configure(self, settings, **owner):
        self.run(commands.configure(self.catalog, settings, **owner))

    def bust(self, events):
        (end,) = (events["kind"] == EventKind.TRADE).nonzero()[0]
        start = (events["kind"][:end] != EventKind.TEXT).nonzero()[0][-1] + 1
        self.run(life_cycle.bust(self.catalog, events[start : end + 1]))

    def list_again(self, symbol, tick, lot=1):
        self.run(life_cycle.delist(self.catalog, symbol))
        number = len(self.catalog.instruments)
        self.run(commands.list_instrument(number, Instrument.of(symbol, tick, lot)))


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """A journal with every new command and term, and a snapshot on each side of the upgrade."""
    node = Node(tmp_path_factory.mktemp("node"), 1)
    node.order("new", "ask", "sell", 20, "10.00")
    node.order("new", "b1", "sell", 5, "7.25", symbol="BOLT")
    node.order("new", "b2", "buy", 2, "7.25", symbol="BOLT", account="bob")
    node.snapshot()
    node.run(commands.begin_epoch(1, 2))
    node.configure(CALENDAR)
    node.configure({"min_order_qty": 2, "holidays": []}, symbol="ACME")
    node.order("new", "money", "buy", type="market", quote_qty="35.5", account="bob")
    node.bust(node.events[-1])
    node.order("new", "least", "buy", 4, "10.00", min_qty=3, account="bob")
    node.order("new", "own", "buy", 12, "10.00", stp="decrement")
    node.order("new", "stop", "sell", 2, type="trailing_stop", trail="0.75", account="bob")
    node.order("modify", "stop", trail="0.50", account="bob")
    node.order("new", "moc", "sell", 3, type="market", tif="at_close")
    node.order("new", "loc", "buy", 3, "9.90", tif="at_close", account="bob")
    node.order("new", "both", "buy", 4, "1.00", min_qty=3, stop_price=1)
    node.list_again("BOLT", "0.001", "0.5")
    node.order("new", "b3", "buy", "1.5", "7.001", symbol="BOLT", tif="day")
    node.run(commands.open_account(2, "eve"))
    node.run(life_cycle.close_account(node.catalog, "eve"))
    node.snapshot()
    node.tick_after(20)
    node.run(life_cycle.cancel_all(node.catalog, "ACME"))
    return node


def replay(node, options):
    return run_here("replay", node.path, *options.split())


def shown(node, view, *options):
    return run_here("snapshot", "show", node.path, "--view", view, *options)


def test_every_new_command_and_term_is_printed(node):
    rows = replay(node, "--view commands --from 9").cells(
        "action symbol account id price qty type tif stop_price stp detail"
    )
    assert rows == [
        "epoch epoch=1 rules_version=2",
        "set_calendar time_zone=America/New_York",
        "set_calendar holidays=2027-12-24",
        "set_calendar early_closes=2027-11-26 at 13:00:00",
        "set_schedule schedule=opening_auction 01:00:00, open 01:00:00, closing_auction 16:00:00,"
        " close 16:00:00 on mon tue wed thu fri sat sun",
        "set ACME min_order_qty=2",
        "set_calendar ACME holidays=none",
        "new ACME bob money market gtc quote_qty=35.50",
        "bust ACME bob money 10.00 3 trade_id=2 maker_account=ann maker_id=ask",
        "new ACME bob least 10.00 4 limit gtc min_qty=3",
        "new ACME ann own 10.00 12 limit gtc decrement",
        "new ACME bob stop 2 trailing_stop gtc trail=0.75",
        "modify bob stop trail=0.50",
        "new ACME ann moc 3 market at_close",
        "new ACME bob loc 9.90 3 limit at_close",
        "new ACME ann both 1.00 4 limit gtc min_qty=3 terms=conflicting",
        "delist BOLT",
        "list_instrument BOLT tick=0.001 lot=0.5",
        "new BOLT ann b3 7.001 1.5 limit day",
        "open_account eve",
        "close_account eve",
        "tick",
        "cancel_all ACME",
    ]
    assert replay(node, "--view commands --order ask").cells("action") == ["new", "bust"]


def test_commands_that_the_engine_refuses_are_printed_too(tmp_path):
    node = Node(tmp_path)
    node.run(
        build_command(Action.BUST, Bust, {}, instrument=9, account=9, maker_account=-7),
        build_command(Action.SET_CALENDAR, CalendarChange, {}, part=9, entries=3),
        build_command(Action.SET_SCHEDULE, Scheduling, {}, instrument=-1, days=1, open=2**62),
    )
    node.order("new", 1, "buy", symbol="NOPE", type="market", quote_qty=5)
    assert replay(node, "--view commands --from 6").cells("action") == [
        "bust", "set_calendar", "set_schedule", "new",
    ]  # fmt: skip


def test_a_symbol_covers_each_of_its_listings(node):
    assert replay(node, "--symbol BOLT").cells("event id price qty reason") == [
        "accepted b1 7.25 5",
        "accepted b2 7.25 2",
        "trade b2 7.25 2",
        "cancelled b1 7.25 3 delisted",
        "closed operator",
        "delisted",
        "accepted b3 7.001 1.5",
        "closed schedule",
        "cancelled b3 7.001 1.5 expired",
    ]
    while_delisted = replay(node, "--symbol BOLT --until 25 --view positions")
    assert while_delisted.cells("account position delisted") == ["ann -2 25", "bob 2 25"]


def test_a_bust_reaches_both_parties_and_the_totals(node):
    for party in ("--account ann", "--account bob", "--order ask", "--order money"):
        busts = replay(node, f"--event busted {party}")
        assert busts.cells("id maker_id price qty leaves trade_id") == ["money ask 10.00 3 2"]
    trades = replay(node, "--view trades --symbol ACME --until 20")
    assert trades.cells("trade_id qty maker_id") == ["2 3 ask", "2 -3 ask", "3 4 ask"]
    positions = replay(node, "--view positions --symbol ACME --until 20")
    assert positions.cells("account position") == ["ann -4", "bob 4"]


def test_parquet_has_the_new_events(node, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    replay(node, f"--event busted --event delisted --out {tmp_path}/events.parquet")
    table = parquet.read_table(tmp_path / "events.parquet", columns=["event", "qty", "trade_id"])
    assert [tuple(row.values()) for row in table.to_pylist()] == [
        ("busted", "3", 2),
        ("delisted", None, None),
    ]


def test_the_life_of_an_order_has_its_busts_and_decrements(node):
    assert replay(node, "--view life --order ask").cells(
        "event side qty leaves place role reason"
    ) == [
        "accepted sell 20 20 1",
        "trade sell 3 17 maker",
        "busted sell 3 maker operator",
        "trade sell 4 13 maker",
        "modified sell 1 1 1 self_trade",
        "cancelled sell 1 0 operator",
    ]
    life = replay(node, "--view life --order stop --until 24")
    assert life.cells("event place qty_ahead") == ["accepted", "modified"]


def test_a_time_includes_what_fell_due_by_then_under_a_later_command(node):
    def closing_trades(time):
        trades = replay(node, f"--view trades --from 29 --until-time {time}")
        return trades.cells("id maker_id qty")

    def phases(time):
        return replay(node, f"--view instruments --symbol ACME --until-time {time}").cells("phase")

    before = "2027-01-15T15:59:59.999999999-05:00"
    assert (closing_trades(before), phases(before)) == ([], ["continuous"])
    assert (closing_trades(CLOSE), phases(CLOSE)) == (["loc moc 3"], ["closed"])
    assert replay(node, f"--view life --order moc --until-time {CLOSE}").cells("leaves")[-1] == "0"
    assert replay(node, f"--view venue --until-time {CLOSE}").cells("seq") == ["29"]
    assert replay(node, f"--until 29 --until-time {CLOSE}").rows[-1]["seq"] == "27"


def test_a_snapshot_shows_waiting_orders_as_they_stand(node):
    assert shown(node, "orders", "--symbol", "ACME").cells(
        "lane id price qty hidden stop_price trail best_price"
    ) == [
        "shown ask 10.00 1",
        "trailing_stop stop 2 9.50 0.50 10.00",
        "at_close loc 9.90 3",
        "at_close moc 3",
    ]
    assert "trailing_stop sell 2" in shown(node, "depth").cells("lane side price qty hidden")


def test_a_snapshot_shows_calendars_and_what_has_ended(node):
    assert shown(node, "venue").cells("rules_version time_zone holidays early_closes") == [
        "2 America/New_York 2027-12-24 2027-11-26 at 13:00:00"
    ]
    assert shown(node, "instruments").cells(
        "symbol tick holidays inherits_schedule delisted min_order_qty"
    ) == ["ACME 0.01 none true 2", "BOLT 0.25 true 25 none", "BOLT 0.001 true none"]
    assert shown(node, "accounts").cells("account closed") == ["ann", "bob", "eve 29"]
    assert shown(node, "busts").cells("trade_id") == ["2"]
    assert run_here("snapshot", "verify", node.path).cells("replay") == ["ok", "ok"]


@pytest.mark.parametrize("view", VIEWS)
def test_later_columns_follow_the_first_and_only_after_the_upgrade(node, view, tmp_path):
    first, later = (shown(node, view, *at).stdout.split("\n")[0] for at in (["--at", 8], []))
    assert later.startswith(first)
    assert not {"trail", "time_zone", "delisted", "closed"} & set(first.split(","))
    parquet = pytest.importorskip("pyarrow.parquet")
    shown(node, view, "--out", tmp_path / "view.parquet")
    assert parquet.read_table(tmp_path / "view.parquet").column_names == later.split(",")


def test_a_diff_across_the_upgrade_names_only_what_was_set(node):
    changes = run_here("snapshot", "diff", node.path).cells("table row field second")
    assert {
        "venue 0 rules_version 2",
        "venue 0 time_zone America/New_York",
        "instruments ACME min_order_qty 2",
        "instruments BOLT delisted 25",
        "busts 2",
    } <= set(changes)
    assert not any(word in "".join(changes) for word in ("calendar_", "offsets", "ACME delisted"))


def test_a_diff_shows_a_stop_that_has_trailed_and_a_new_holiday(tmp_path):
    node = Node(tmp_path)
    node.order("new", "stop", "buy", 1, type="trailing_stop", trail=5)
    for price, holiday in ((10, "2027-03-01"), (9, "2027-03-02")):
        node.order("new", 1, "sell", 1, price)
        node.order("new", 2, "buy", 1, price)
        node.configure({"holidays": [holiday]})
        node.snapshot()
    changes = run_here("snapshot", "diff", tmp_path).cells("row field first second")
    assert {"ACME ann stop stop_price 15.00 14.00", "0 holidays 2027-03-01 2027-03-02"} <= {
        *changes
    }


def test_partitions_under_different_versions_are_merged(node, tmp_path):
    old = Node(tmp_path / "old", 1, venue=bytes(16))
    old.order("new", "early", "buy", 1, 1)
    old.tick_after(30)
    both = ["replay", old.path, node.path, "--until-time", CLOSE]
    assert "0.50" in run_here(
        *both[:3], "--view", "orders", "--until-time", "2027-01-15T09:00"
    ).cells("trail")
    times = [int(time) for time in run_here(*both).cells("time")]
    assert times == sorted(times) and len(times) == 1 + len(
        replay(node, f"--until-time {CLOSE}").rows
    )


def test_a_rebuilt_state_has_the_same_market_and_orders(node):
    image = node.folder.snapshots.read(29).image
    matcher = Matcher()
    events = matcher.apply(commands_for(image), int(image.tables["venue"]["time"][0]))
    assert not {EventKind.REFUSED, EventKind.REJECTED} & set(events["kind"].tolist())
    rebuilt = matcher.image().tables
    for table, names in (
        ("orders", ["instrument", "lane", "price", "qty", "hidden", "tif"]),
        ("instruments", ["tick_units", "min_order_qty", "holidays"]),
        ("venue", ["rules_version", "days", "close", "time_zone", "early_closes"]),
        ("calendar_entries", ["key", "value"]),
    ):
        assert rebuilt[table][names].tolist() == image.tables[table][names].tolist()
    assert matcher.catalog.delisted == {1} and rebuilt["accounts"]["closed"][2]


def shrunk(node, tmp_path, test):
    case = tmp_path / "case"
    printed = run_here("replay", node.path, "--shrink", case, "--test", test).stdout
    return printed, case


def test_a_case_carries_the_new_terms_and_settings(node, tmp_path):
    needed = " && ".join(f"grep -q {word} *.*" for word in ("New_York", "11-26", "min_order_qty"))
    rows = "grep -q trailing_stop *.csv && grep -q 7.001 *.csv && grep -q 35.5 *.csv"
    printed, case = shrunk(node, tmp_path, f'cd "$TWINBOOK_CASE"; ! ({needed} && {rows})')
    assert "twinbook match" in printed and "version 1" not in printed
    matched = run_here("match", case / "orders.csv", "-c", case)
    assert {"accepted stop ACME 2", "accepted b3 BOLT 1.5"} <= {
        *matched.cells("event id symbol qty")
    }


@pytest.mark.parametrize("shortened", [False, True])
def test_a_case_keeps_the_rules_of_its_journal(tmp_path, shortened):
    """Under version 1 an account trades with itself in an auction, and under version 2 never."""
    node = Node(tmp_path / "a", 1)
    node.run(commands.list_instrument(2, Instrument.of("RARE", 1)))
    node.trade(600)
    node.snapshot()
    node.run(commands.begin_epoch(2, 1), commands.set_phase(2, "auction"))
    for side in ("buy", "sell"):
        node.order("new", side, side, 777, 5, symbol="RARE", stp="cancel_both")
    node.run(commands.set_phase(2, "continuous"))
    if shortened:
        Retention(1, 1).apply(node.folder.journal, node.folder.snapshots)

    def trial(case):
        matcher = Matcher()
        parts = (matcher.apply(*batch) for batch in case.batches(0, len(case)))
        return any(777 in events["qty"][events["kind"] == EventKind.TRADE] for events in parts)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CommandTrial, "_run", lambda _, case: int(trial(case)))
        printed, case = shrunk(node, tmp_path, "unused")
    assert "lacks version 1 of the rules, the command set_phase. Run its journal" in printed
    assert "# The case ran under version 1" in (case / "venue.toml").read_text()
    assert run_here("replay", case, "--view", "trades").cells("qty") == ["777"]
    assert run_here("replay", case, "--view", "venue").cells("rules_version") == ["1"]
