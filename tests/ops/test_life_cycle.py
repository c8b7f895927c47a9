"""Real venues through the operator's commands: calendars, delisting, closing and busting."""

import re
import tarfile
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.command_line import run
from tests.forking import ForkedVenue
from tests.ops.pairs import add_account, connect, keep_one_node_each, keep_only_a, kinds, start_pair
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.times import time_of
from twinbook.ops.drill.shifted_clock import COMMAND, shift_clock
from twinbook.ops.settings.venue import load_venue
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore

FIRST_RELEASE = Path(__file__).parents[1] / "releases/0.1.0/stored.tar.xz"
NEW_YORK = """
time_zone = "America/New_York"
schedule = { open = "09:30", close = "16:00" }
holidays = [2027-03-16]

[witness]"""


def admin(scratch, line, status=0):
    return run("admin", *line.split(), "-c", scratch.config, status=status)


def outcome(client, *terms, **more):
    """Return what became of an order in the end."""
    last = client.submit(*terms, **more)[-1]
    return last.reason or last.event


def told(client, kind, count=1):
    """Wait for a number of a client's events of one kind."""
    found, deadline = [], time.monotonic() + 60
    while len(found) < count and time.monotonic() < deadline:
        found += [each for each in client.events(1) if each.event == kind]
    return found


def drift(scratch):
    return [line for each in scratch.venue.statuses(in_full=True) for line in each.disagreements]


def positions(scratch):
    """Return each position that is not flat, by account and symbol, from the primary's journal."""
    folder = DataFolder(scratch.folder / "a")
    machine, cursor = restore(folder.journal, folder.snapshots, "pin")
    matcher = machine.matcher
    for frame in cursor:
        matcher.apply(frame.commands, frame.time)
    accounts, instruments = matcher.catalog.accounts, matcher.catalog.instruments
    return {
        (accounts[row["account"]], instruments[row["instrument"]].symbol): int(row["position_low"])
        for row in matcher.image().tables["holdings"]
    }


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """One pair for many tests, each of which keeps to its own symbols."""
    symbols = ["X", "Y", "OLD", "LEG", "ALL", "ONE", "MAR", "JUN", "OWN"]
    instruments = [Instrument.of(each, 1) for each in symbols]
    with ForkedVenue(tmp_path_factory.mktemp("pair"), instruments) as scratch:
        for name in ("other", "leaver"):
            add_account(scratch, name)
        start_pair(scratch)
        yield scratch
        assert len({each.state_hash for each in scratch.wait_until_caught_up()}) == 1


def test_a_new_york_venue_follows_summer_time_holidays_and_early_closes(scratch):
    def set_clock(utc):
        wanted = time_of(datetime.fromisoformat(f"2027-03-{utc}").replace(tzinfo=UTC))
        shift_clock(scratch.folder, "a", wanted - time.time_ns())

    def step_to(utc):
        set_clock(utc)
        scratch.wait_for_status("a", lambda a: "accept-clock" in a.note, "to notice its clock")
        admin(scratch, "accept-clock --yes")

    def trading(*symbols):
        answers = [outcome(client, 1, "buy", 1, 1, symbol=each, tif="ioc") for each in symbols]
        return [each != "market_closed" for each in answers]

    keep_only_a(scratch)
    scratch.edit("\n[witness]", NEW_YORK)
    set_clock("12 13:31")
    scratch.start("a", command=COMMAND)
    with connect(scratch) as client:
        assert drift(scratch) == []
        admin(scratch, "add-instrument LATE --tick 1")
        admin(scratch, "add-instrument OPEN --tick 1 holidays=none time_zone=Europe/London")
        assert trading("DEMO", "LATE", "OPEN") == [False, False, True]  # 08:31 in New York
        step_to("15 13:31")
        assert trading("DEMO", "LATE") == [True, True]  # 09:31, after the clocks went forward
        step_to("16 13:31")
        assert trading("DEMO", "LATE", "OPEN") == [False, False, True]

        scratch.edit("[2027-03-16]", "[2027-03-16, 2027-03-17]")
        assert "holidays of the venue has 2027-03-17 in venue.toml" in drift(scratch)[0]
        admin(scratch, "set --from-file holidays")
        assert not [each for each in drift(scratch) if "holidays" in each]
        step_to("17 15:00")
        assert trading("DEMO") == [False]
        assert "leave out 2027-03-17" in admin(scratch, "set holidays=2027-03-16,2027-12-24").stderr
        assert trading("DEMO") == [True]
        admin(scratch, "set --symbol LATE early_closes=2027-03-17=10:30,2027-11-26=13:00")
        assert trading("DEMO", "LATE") == [True, False]

        admin(scratch, "schedule --symbol DEMO --open 10:00 --close 12:00")
        scratch.edit('lot = "1"', 'lot = "1"\nschedule = { open = "10:00", close = "12:00" }')
        admin(scratch, "schedule --open 16:00 --close 18:00")
        admin(scratch, "add-instrument LATER --tick 1")
        assert trading("DEMO", "OPEN", "LATER") == [True, False, False]
        admin(scratch, "schedule --symbol DEMO --none")
        assert trading("DEMO") == [False]


def test_a_delisted_instrument_never_trades_again_and_its_symbol_can_be_listed_anew(pair):
    admin(pair, "add-instrument OLD-LEG --legs OLD:1|LEG:-1")
    with connect(pair) as client:
        client.submit(1, "sell", 10, 2, symbol="OLD")
        client.submit(2, "sell", 10, 2, symbol="OLD-LEG")
        done = admin(pair, "delist OLD")
        assert "OLD, with the spreads on it: OLD-LEG. 2 orders" in done.stderr
        assert [each.reason for each in told(client, "cancelled", 2)] == ["delisted"] * 2
        assert "delisted already" in admin(pair, "delist OLD").stderr
        assert "no instrument 'NEVER'" in admin(pair, "delist NEVER", status=2).stderr
        assert "the instrument OLD is in venue.toml but is delisted in the journal" in drift(pair)

        for line in ("phase halted", "phase continuous", "schedule --none"):
            admin(pair, line)
        admin(pair, "schedule --symbol OLD --open 00:00 --close 00:00", status=2)
        assert outcome(client, 3, "buy", 10, 1, symbol="OLD") == "unknown_symbol"

        admin(pair, "add-instrument OLD --tick 0.5 --lot 0.1 min_order_qty=0.5")
    with connect(pair) as client:
        assert outcome(client, 4, "buy", "10.5", "0.4", symbol="OLD") == "qty_too_small"
        assert kinds(client.submit(4, "buy", "10.5", "0.5", symbol="OLD")) == ["accepted"]


def test_no_account_can_use_up_anothers_icebergs_or_combinations(pair):
    def send(rows):
        head = "account,id,symbol,side,price,qty,display_qty,tif\n"
        sent = run("send", "-", "-c", pair.config, input=head + rows)
        return {row["reason"] or row["event"] for row in sent.rows}

    icebergs = "".join(f"trader,i{n},X,buy,1,100000,1,\n" for n in range(10))
    assert send(icebergs + "trader,i10,X,buy,1,11,1,\n") == {"accepted"}
    assert send("trader,i11,X,buy,1,2,1,\n") == {"too_many_slices"}
    assert send("other,i1,Y,sell,100,20,10,\n") == {"accepted"}
    unfilled = "".join(f"trader,c{n},X:1|Y:-{n},buy,0,1,,ioc\n" for n in range(1, 1001))
    assert send(unfilled) == {"accepted", "unfilled"}
    assert send("other,c1,X:2|Y:-1,buy,-500,1,,\nother,c2,X:1|Y:-1,buy,-500,1,,\n") == {"accepted"}

    listed = admin(pair, "add-instrument X-Y --legs X:1|Y:-1")
    assert "cancelled c2 delisted" in listed.cells("event id reason")
    assert send("other,c3,X-Y,buy,-500,1,,\n") == {"accepted"}
    admin(pair, "set --account other max_combinations=1 max_hidden_slices=1 stp=decrement")
    assert send("other,c4,X:3|Y:-1,buy,-500,1,,\n") == {"too_many_combinations"}
    assert send("other,i2,Y,sell,100,20,10,\n") == {"too_many_slices"}


def test_a_closed_account_loses_its_orders_and_can_never_trade_again(pair):
    with connect(pair, "leaver") as client:
        client.submit(1, "buy", 1, 1, symbol="LEG")
        said = admin(pair, "close-account leaver").stderr
        assert "1 order was cancelled" in said and "key revoke" in said
        assert told(client, "cancelled")[0].reason == "account_closed"
        assert "closed already" in admin(pair, "close-account leaver").stderr
        assert "leaver is closed" in admin(pair, "unblock leaver", status=2).stderr
        assert "keeps its name" in admin(pair, "add-account leaver", status=2).stderr
        assert outcome(client, 2, "buy", 1, 1, symbol="LEG") == "account_closed"
    assert "no account 'nobody'" in admin(pair, "close-account nobody", status=2).stderr
    assert "the account leaver is in venue.toml but is closed in the journal" in drift(pair)


def test_all_orders_of_a_symbol_are_cancelled(pair):
    with connect(pair, "trader", "other") as client:
        client.submit("all", "buy", 1, 1, symbol="ALL")
        client.submit("all", "sell", 2, 1, symbol="ALL", account="other")
        client.submit("kept", "sell", 2, 1, symbol="OWN")
        assert admin(pair, "cancel --symbol ALL").cells("id reason") == ["all operator"] * 2
        assert "0 orders were cancelled" in admin(pair, "cancel --symbol ALL").stderr
        assert kinds(client.cancel("kept")) == ["cancelled"]


def test_a_bust_reverses_positions_and_reaches_both_parties(pair):
    with connect(pair) as seller, connect(pair, "other") as buyer:
        seller.submit("offer", "sell", 10, 8, symbol="ONE")
        wrong = buyer.submit("bid", "buy", 10, 5, symbol="ONE")[-1].trade_id
        buyer.submit("bid", "buy", 10, 3, symbol="ONE")
        assert "other bought 5 ONE at 10 from trader" in admin(pair, f"bust {wrong}").stderr
        (sold,), (bought,) = told(seller, "busted"), told(buyer, "busted")
    assert (sold.trade_id, sold.qty, sold.maker_id, sold.id) == (wrong, 5, "offer", None)
    assert (bought.trade_id, bought.qty, bought.maker_id, bought.id) == (wrong, 5, None, "bid")
    assert "busted already" in admin(pair, f"bust {wrong}", status=2).stderr
    assert f"its latest is {wrong + 1}" in admin(pair, "bust 999", status=2).stderr
    held = positions(pair)
    assert (held["other", "ONE"], held["trader", "ONE"]) == (3, -3)


def test_a_spreads_match_is_busted_whole_and_the_next_match_of_that_order_stands(pair):
    admin(pair, "add-instrument MAR-JUN --legs MAR:1|JUN:-1")
    with connect(pair) as maker, connect(pair, "other") as taker:
        maker.submit("near", "sell", 100, 2, symbol="MAR")
        maker.submit("far", "sell", 101, 1, symbol="MAR")
        maker.submit("june", "buy", 97, 3, symbol="JUN")
        ids = [each.trade_id for each in taker.submit("s", "buy", 4, 3, symbol="MAR-JUN")[1:]]
        said = admin(pair, f"bust {ids[1]}").stderr
        assert f"trades {ids[0]} to {ids[2]} were busted together" in said
        assert [each.trade_id for each in told(taker, "busted", 3)] == ids[:3]
        assert [each.maker_id for each in told(maker, "busted", 2)] == ["near", "june"]
    assert "busted already" in admin(pair, f"bust {ids[0]}", status=2).stderr
    held = positions(pair)
    assert (held["other", "MAR"], held["other", "JUN"]) == (1, -1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cancel", "name an account, or give --symbol"),
        ("cancel --symbol ALL --side buy", "--symbol alone"),
        ("bust 1 --partition p9", "no partition 'p9'"),
        ("set holidays+=2027-01-01", "--from-file holidays"),
        ("set holidays=2027-01-01 holidays=2027-01-02", "given twice"),
        ("set holidays=2027-13-01", "a date must be like"),
        ("set holidays=[2027-01-01", "not valid TOML"),
        ("set early_closes=2027-01-01", "must be like 2026-11-27=13:00"),
        ("set time_zone=Mars/Olympus", "must be a zone"),
        ("set --from-file blocked --account other", "--from-file takes some of stp"),
        ("set --from-file holidays --symbol NONE", "venue.toml has no instrument 'NONE'"),
    ],
)
def test_a_mistake_is_explained(pair, line, message):
    assert message in admin(pair, line, status=2).stderr


def test_across_partitions_trades_are_told_apart_and_an_instrument_moves(tmp_path):
    with ForkedVenue(tmp_path, [Instrument.of(each, 1) for each in "ABCD"], 2) as scratch:
        keep_one_node_each(scratch)
        scratch.edit("\n[witness]", "\nholidays = [2001-01-01]\n[witness]")
        scratch.start(*scratch.nodes)
        with connect(scratch) as client:
            for symbol in "ABB":
                client.submit(1, "sell", 5, 1, symbol=symbol)
                client.submit(2, "buy", 5, 1, symbol=symbol)
            assert drift(scratch) == []
            said = admin(scratch, "bust 1", status=2).stderr
            assert "--partition" in said and "p2: trader bought 1 B at 5" in said
            assert admin(scratch, "bust 2").cells("event symbol") == ["busted B"]
            assert admin(scratch, "bust 1 --partition p1").cells("event symbol") == ["busted A"]
            assert "p2 has no trade 3" in admin(scratch, "bust 3", status=2).stderr

            move = "add-instrument C --tick 0.5 --partition p2"
            admin(scratch, move, status=2)
            admin(scratch, "delist C")
            assert "delisted already" in admin(scratch, "delist C").stderr
            assert "Done in p2" in admin(scratch, move).stderr
            assert "Done in p2" in admin(scratch, "set --symbol C min_order_qty=2").stderr
            entry = 'symbol = "C"\ntick = "{}"\nlot = "1"\npartition = "{}"'
            scratch.edit(entry.format(1, "p1"), entry.format(0.5, "p2") + "\nmin_order_qty = 2")
            assert drift(scratch) == []
        with connect(scratch) as client:
            assert outcome(client, 3, "buy", "1.5", 2, symbol="C") == "accepted"

        assert "Keep A where it is in venue.toml" in admin(scratch, "delist A").stderr
        assert drift(scratch) == []
        with connect(scratch) as client:
            assert outcome(client, 4, "buy", 1, 1) == "unknown_symbol"
        kept = scratch.config.read_text()
        scratch.edit('symbol = "A"', 'symbol = "E"')
        assert any("A was this partition's first" in each for each in drift(scratch))
        scratch.config.write_text(kept)

        scratch.kill("p2-a")
        assert "--partition" in admin(scratch, "bust 1", status=1).stderr
        assert "NOT in p2" in admin(scratch, "close-account trader", status=1).stderr
        scratch.start("p2-a")
        with connect(scratch, partition="p2") as client:
            assert admin(scratch, "close-account trader").stderr.count("Done") == 1
            assert told(client, "cancelled")[0].reason == "account_closed"


def test_a_venue_of_the_first_release_needs_the_upgrade_and_then_busts_an_earlier_trade(scratch):
    with tarfile.open(FIRST_RELEASE) as archive:
        archive.extractall(scratch.folder / "stored", filter="data")
    scratch.folder = scratch.folder / "stored/venue"
    scratch.config = scratch.folder / "venue.toml"
    shift = scratch.port - load_venue(scratch.config).nodes[0].clients.port
    text = scratch.config.read_text()
    scratch.edit(text, re.sub(r"(?<=127.0.0.1:)\d+", lambda port: str(int(port[0]) + shift), text))
    scratch.start("a", "b")
    scratch.wait_until_paired()
    with connect(scratch, "trader", "other") as client:
        assert kinds(client.submit(1, "buy", "11", 2, account="other"))[-1] == "trade"

    def schedule_drift(hours):
        admin(scratch, "schedule --open {} --close {}".format(*hours))
        return [each for each in drift(scratch) if "schedule" in each]

    for line in (
        "delist DEMO",
        "close-account other",
        "cancel --symbol DEMO",
        "bust 1",
        "set time_zone=Europe/Paris",
        "add-instrument NEW --tick 1 min_order_qty=2",
        "add-account new stp=decrement",
    ):
        assert "admin upgrade" in admin(scratch, line, status=2).stderr
    written = 'schedule = {{ open = "{}", close = "{}" }}\n[witness]'.format
    before, after = ("00:00", "00:00"), ("01:00", "01:00")
    scratch.edit("[witness]", written(*before))
    assert schedule_drift(before) == []

    admin(scratch, "upgrade")
    assert not [each for each in drift(scratch) if "schedule" in each]
    scratch.edit(written(*before), written(*after))
    assert schedule_drift(after) == []
    assert "busted 1" in admin(scratch, "bust 1").cells("event trade_id")
