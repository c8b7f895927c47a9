"""One client, several partitions."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest

import twinbook
from tests.command_line import run
from tests.forking import ForkedVenue
from tests.ops.pairs import LONG_TIMEOUTS, add_account, connect, keep_one_node_each, kinds, statuses
from twinbook.engine.errors import InputError
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands, number_requests
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.records import Action, CommandFlag, EventKind
from twinbook.gateway.client.partitioned.route_cache import EVERYWHERE, RouteCache
from twinbook.gateway.client.routing import Router, SplitLegs
from twinbook.gateway.client.session import Session
from twinbook.ops.admin import Admin
from twinbook.ops.harness.workload import Workload
from twinbook.ops.settings.bootstrap import opening_commands

# A and C are in p1, B and D in p2, and E in p3.
TICKS = {"A": "0.01", "B": "0.25", "E": "5", "C": "0.01", "D": "0.01"}
PARTITIONS = ["p1", "p2", "p3"]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Three partitions of one node each."""
    instruments = [Instrument.of(*each) for each in TICKS.items()]
    with ForkedVenue(tmp_path_factory.mktemp("merged"), instruments, partitions=3) as scratch:
        keep_one_node_each(scratch)
        add_account(scratch, "other")
        scratch.edit("", LONG_TIMEOUTS)
        scratch.start(*scratch.nodes)
        yield scratch


@pytest.fixture
def venue(running):
    """All of it up, with empty books."""
    running.start(*(name for name, each in running.processes.items() if each.poll() is not None))
    with running.venue.connect_as_operator(timeout_s=120) as operator:
        for account in ("trader", "other"):
            operator.mass_cancel(account=account)
    return running


def admin(venue, *arguments, status=0):
    return run("admin", *arguments, "-c", venue.config, status=status)


def brief(events):
    return [(each.event, each.symbol, each.id, each.reason) for each in events]


def test_orders_go_to_their_partitions_and_requests_count_across_them(venue):
    with connect(venue) as client, connect(venue, "other") as other:
        assert [each.symbol for each in client.catalog.instruments][:5] == list(TICKS)
        for request, symbol in enumerate(TICKS, 1):
            (event,) = client.submit(f"s{symbol}", "sell", 10, 5, symbol=symbol)
            assert (event.request, event.symbol, event.price) == (request, symbol, 10)
        assert [each["resting_orders"] for each in statuses(venue)] == [2, 2, 1]
        assert kinds(other.submit(7, "buy", 10, 2, symbol="D")) == ["accepted", "trade"]
        (fill,) = client.events(60)
        assert (fill.symbol, fill.maker_id, fill.maker_account, fill.id) == (
            "D",
            "sD",
            "trader",
            None,
        )
        answer = client.submit(1, "buy", 1, 1, symbol="Z")
        assert brief(answer) == [("rejected", "Z", 1, "unknown_symbol")]
    assert [each["partition"] for each in statuses(venue)] == PARTITIONS


@pytest.mark.parametrize("entered_by_it", [True, False])
def test_a_command_with_no_symbol_gets_the_one_answer_that_one_pair_would_give(
    venue, entered_by_it
):
    with connect(venue) as first:
        for symbol in "BDE":
            first.submit(symbol.lower(), "buy", 10, 5, symbol=symbol)
        with connect(venue) as second:
            client = first if entered_by_it else second
            (event,) = client.modify("d", price="9.99")
            assert (event.event, event.symbol, str(event.price)) == ("modified", "D", "9.99")
            for id in "be":  # their ticks are not the default symbol's
                (event,) = client.modify(id, price="5")
                assert (event.reason, event.symbol, event.side) == ("wrong_symbol", "A", None)
            assert brief(client.cancel("e")) == [("cancelled", "E", "e", "requested")]
            for id in ("e", "never"):
                assert brief(client.cancel(id)) == [("cancel_rejected", "A", id, "unknown_order")]
            client.submit("a", "buy", 1, 1)
            assert kinds(client.mass_cancel()) == ["cancelled"] * 3 + ["mass_cancelled"]
            assert kinds(client.mass_cancel(account="nobody")) == ["cancel_rejected"]
            assert client.unanswered == 0 and client.events() == []


def test_a_cancel_finds_an_order_whose_id_is_used_again_later_in_the_batch(venue):
    with connect(venue) as earlier:
        earlier.submit("again", "buy", 1, 1, symbol="B")
    with connect(venue) as client:
        cancel = commands.order_command(client.catalog, Action.CANCEL, "again")
        terms = {"symbol": "A", "side": "buy", "price": 1, "qty": 1}
        new = commands.order_command(client.catalog, Action.NEW, "again", **terms)
        events = client.decode(client.process(join_commands([cancel, new])))
    assert sorted((each.request, each.event, each.symbol) for each in events) == [
        (1, "cancelled", "B"),
        (2, "accepted", "A"),
    ]


def test_a_batch_gives_each_instrument_the_events_that_one_engine_would(venue):
    market = venue.venue.settings.catalog()
    flow = Workload(20_000, symbols=5).commands()
    flow["flags"][flow["action"] == Action.CANCEL] |= CommandFlag.DEFAULT_SYMBOL
    with connect(venue) as client:
        got = np.concatenate([client.process(part) for part in np.array_split(flow, 7)])
    matcher = Matcher()
    matcher.apply(opening_commands(venue.venue.settings), 0)
    number_requests(flow, 1)
    expected = matcher.apply(flow, 0)
    got = got[np.argsort(got["request"], kind="stable")]
    fields = ["request", "kind", "instrument", "id", "price", "qty", "maker_id", "reason"]
    assert got[fields].tolist() == expected[fields].tolist()
    assert set(got["instrument"]) == set(range(len(market.instruments)))


def test_a_mass_cancel_that_comes_in_parts_has_one_end(venue):
    with connect(venue, whole_commands=False) as client:
        for symbol in "AB":
            terms = {"symbol": symbol, "side": "buy", "price": 1, "qty": 1}
            orders = np.repeat(
                commands.order_command(client.catalog, Action.NEW, 0, **terms), 40_000
            )
            orders["id"] = range(40_000)
            client.process(orders)
        request = client.send(commands.order_command(client.catalog, Action.MASS_CANCEL, 0))
        parts = []
        while client.unanswered:
            parts.append(client.receive_answers())
    events = np.concatenate(parts)
    assert len(parts) > 2 and (events["request"] == request).all()
    assert events["kind"].tolist() == [EventKind.CANCELLED] * 80_000 + [EventKind.MASS_CANCELLED]


def test_a_new_key_trades_at_once_in_every_partition(venue):
    with connect(venue, "other") as client:
        assert client.catalog.accounts == ["", "other"]
        client.add_key("trader", venue.venue.key_of("trader"))
        for symbol in "EBA":
            (event,) = client.submit(1, "buy", 5, 1, symbol=symbol, account="trader")
            assert (event.event, event.account) == ("accepted", "trader")


def test_a_later_client_goes_on_from_a_place(venue):
    with connect(venue, sender="desk") as client, connect(venue, "other") as other:
        for symbol in "AB":
            client.submit(symbol, "sell", 10, 5, symbol=symbol)
        place = client.place
        for symbol in "AB":
            other.submit(symbol, "buy", 10, 1, symbol=symbol)
        client.submit("last", "sell", 10, 5, symbol="E")
    with connect(venue, sender="desk", after=place) as client:
        seen = []
        venue.wait(lambda: seen.extend(client.events(0.1)) or len(seen) >= 3, "the events")
        assert sorted((each.symbol, each.event, each.request) for each in seen) == [
            ("A", "trade", None),
            ("B", "trade", None),
            ("E", "accepted", None),
        ]
        assert client.cancel("last")[0].request == 1
    for after in (5, "nonsense", "elsewhere:1:"):
        with pytest.raises(ValueError, match="`after`"):
            connect(venue, after=after)


def test_a_partition_that_is_down_holds_up_only_its_own_commands(venue):
    with connect(venue) as client:
        client.submit("old", "buy", 1, 1, symbol="C")
    venue.kill("p2-a")

    async def trade():
        async with twinbook.connect_async(venue.config, timeout_s=120) as client:
            assert client.connected and not client.serving and "p2-a" in client.trouble
            flood = np.repeat(
                commands.order_command(client.catalog, Action.CANCEL, 9, symbol="B"), 50_000
            )
            held = asyncio.create_task(client.submit("held", "buy", "1.25", 1, symbol="B"))
            await asyncio.sleep(0)
            await client.send(flood[:-2])
            assert kinds(await client.cancel("old")) == ["cancelled"]
            assert kinds(await client.submit("new", "buy", 1, 1)) == ["accepted"]
            assert kinds(await client.cancel("new")) == ["cancelled"]
            client.timeout_s = 0.2
            with pytest.raises(twinbook.Unavailable, match="p2-a") as caught:
                await client.send(flood[:1])
            assert "p1-a" not in str(caught.value) and client.first_unanswered == 1
            client.timeout_s = 120
            venue.start("p2-a")
            (event,) = await held
            assert (event.request, event.symbol, str(event.price)) == (1, "B", "1.25")
            await client.wait()

    asyncio.run(trade())


def test_a_wrong_tick_in_the_file_never_misprices_an_order(venue):
    wrong = venue.folder / "wrong.toml"
    wrong.write_text(venue.config.read_text().replace('tick = "5"', 'tick = "1"'))
    with twinbook.connect(wrong, timeout_s=120) as client:
        venue.wait(lambda: client.events(0.01) or client.serving, "every partition")
        assert client.submit("e", "buy", 10, 1, symbol="E")[0].price == 10
    venue.kill("p3-a")
    with twinbook.connect(wrong, timeout_s=120) as client:
        venue.start("p3-a")
        with pytest.raises(twinbook.Refusal, match="p3 has E with tick 5"):
            client.submit("f", "buy", 10, 1, symbol="E")
    assert venue.venue.status("p3-a").resting_orders == 1


def test_send_counts_the_files_commands(venue):
    lines = ["action,symbol,id,side,price,qty", "new,B,x,buy,1,1", "new,A,y,buy,1,1", "cancel,,x"]
    lines += ["new,E,z,buy,7,1", "cancel,,x", "mass_cancel"]
    sent = run("send", "-", "-c", venue.config, input="\n".join(lines)).rows
    assert sorted((int(row["request"]), row["event"], row["id"]) for row in sent) == [
        (1, "accepted", "x"),
        (2, "accepted", "y"),
        (3, "cancelled", "x"),
        (4, "rejected", "z"),
        (5, "cancel_rejected", "x"),
        (6, "cancelled", "y"),
        (6, "mass_cancelled", ""),
    ]


def test_changes_reach_every_partition_and_a_partial_one_is_reported(venue):
    with connect(venue) as client:
        for symbol in "AE":
            client.submit(symbol, "buy", 5, 1, symbol=symbol)
        numbers = list(client.catalog.instruments)
        assert "Done in p3" in admin(venue, "add-instrument", "OIL", "--tick", "2").stderr
        assert "in p3" in admin(venue, "add-instrument", "OIL", "--tick", "2", status=2).stderr
        assert "Done in p3" in admin(venue, "set", "--symbol", "OIL", "max_orders=9").stderr
        venue.wait(
            lambda: client.events(0.01) or client.catalog.instrument_number("OIL") > 0, "OIL"
        )
        assert client.catalog.instruments[:-1] == numbers
        assert client.submit("oil", "buy", 4, 1, symbol="OIL")[0].symbol == "OIL"

    venue.kill("p2-a")
    blocking = admin(venue, "block", "trader", status=1)
    assert "holds in p1, p3, but NOT in p2" in blocking.stderr
    assert {row["id"] for row in blocking.rows} == {"A", "E", "oil"}
    assert "NOT in p2" in admin(venue, "add-account", "late", status=1).stderr
    assert "p2 has no primary" in run("snapshot", "take", "-c", venue.config, status=1).stderr
    venue.start("p2-a")
    venue.wait_for_status("p2-a", lambda status: status.role == "primary", "to lead")
    assert admin(venue, "add-account", "late").stderr.count("Done") == 1
    admin(venue, "add-account", "late", status=2)
    admin(venue, "block", "nobody", status=2)
    admin(venue, "block", "trader")
    with connect(venue, "trader", "late") as client:
        for symbol in "ABE":
            assert client.submit(1, "buy", 5, 1, symbol=symbol)[0].reason == "account_blocked"
            (event,) = client.submit(1, "buy", 5, 1, symbol=symbol, account="late")
            assert (event.event, event.account) == ("accepted", "late")
        client.mass_cancel(account="late")
    admin(venue, "unblock", "trader")


def test_spreads_trade_inside_a_partition_and_are_refused_across_two(venue):
    with connect(venue) as client, connect(venue, "other") as other:
        other.submit(1, "sell", 10, 5, symbol="B")
        other.submit(2, "buy", 4, 5, symbol="D")
        fill = client.submit("in", "buy", 2, 1, symbol="D:-2|B:1")
        assert [(each.event, each.symbol, each.price) for each in fill] == [
            ("accepted", "B:1|D:-2", 2),
            ("trade", "B:1|D:-2", 2),
            ("trade", "B", 10),
            ("trade", "D", 4),
        ]
        assert kinds(client.submit("rests", "buy", -1, 1, symbol="A:1|C:-1")) == ["accepted"]
        assert brief(client.cancel("rests")) == [("cancelled", "A:1|C:-1", "rests", "requested")]
        answer = client.submit("out", "buy", 1, 1, symbol="A:1|D:-1")
        assert brief(answer) == [("rejected", "A:1|D:-1", "out", "legs_apart")]
        assert client.submit("bad", "buy", 1, 1, symbol="B:2|D:-2")[0].reason == "invalid_legs"

        refusal = admin(venue, "add-instrument", "AD", "--legs", "A:1|D:-1", status=2)
        assert "A is in p1, D is in p2" in refusal.stderr
        assert "Done in p2" in admin(venue, "add-instrument", "BD", "--legs", "B:1|D:-1").stderr
        venue.wait(lambda: client.events(0.01) or client.catalog.instrument_number("BD") > 0, "BD")
        assert client.submit("listed", "buy", 6, 1, symbol="BD")[1].event == "trade"


def test_a_connected_client_is_sent_only_what_the_catalog_gains(venue, monkeypatch):
    told, take = [], Session._take_listed
    with connect(venue, partition="p1") as client:
        monkeypatch.setattr(
            Session, "_take_listed", lambda self, listed: told.append(listed) or take(self, listed)
        )
        assert client.submit("new", "buy", -1, 1, symbol="A:7|C:-1")[0].symbol == "A:7|C:-1"
    assert [(each.instruments, each.accounts) for each in told] == [
        (client.catalog.instruments[-1:], [])
    ]


def test_a_listing_is_tried_again_if_a_combination_takes_its_number(venue):
    tried = []

    def build(catalog):
        if not tried:
            client.submit("first", "buy", -1, 1, symbol="A:5|C:-1")
        tried.append(len(catalog.instruments))
        return [commands.list_instrument(tried[-1], Instrument.of("SECOND", 1), catalog)]

    with connect(venue) as client:
        assert Admin(venue.config, print, print).change(build, "p1")
    assert tried == [tried[0], tried[0] + 1]
    assert Admin(venue.config, print, print).partition_of("SECOND") == "p1"


def test_a_symbol_is_listed_where_the_file_says_and_never_in_two_partitions(venue):
    ahead = venue.folder / "ahead.toml"
    entry = '\n[[instruments]]\nsymbol = "GAS"\ntick = "1"\npartition = "p2"\n'
    ahead.write_text(venue.config.read_text() + entry)
    with pytest.raises(InputError, match="puts GAS in p2, not p1"):
        Admin(ahead, print, print).partition_for("GAS", (), "p1")
    venue.kill("p3-a")
    assert Admin(ahead, print, print).partition_for("GAS", (), None) == "p2"
    with pytest.raises(twinbook.Unavailable, match="p3, where GAS may be listed already"):
        Admin(venue.config, print, print).partition_for("GAS", (), "p1")


def test_a_client_is_refused_by_a_history_that_lacks_a_listing_that_it_holds(venue):
    with connect(venue, partition="p1") as client:
        client.catalog.add_instrument(Instrument.of("LOST", 1))
        client.add_key("other", venue.venue.key_of("other"))  # to make it resume
        with pytest.raises(twinbook.Refusal, match="lost the end of its history"):
            client.submit(1, "buy", 1, 1, symbol="LOST")


def test_a_gateways_router_finds_a_combination_by_its_legs():
    listings = [SimpleNamespace(name="p1", symbols="AC"), SimpleNamespace(name="p2", symbols="B")]
    router, catalogs = Router(listings), [Catalog(), Catalog([Instrument.of("D", 1)])]
    symbols = ["A", "D", "Z", "A:1|C:-1", "B:1|D:-1", "Y:1|Z:-1"]
    assert [router.find(each, catalogs) for each in symbols] == [0, 1, None, 0, 1, None]
    with pytest.raises(SplitLegs, match="A is in p1, D is in p2"):
        router.find("A:1|D:-1", catalogs)


def test_a_client_needs_no_file_and_may_keep_to_one_partition(venue):
    nodes = {each.partition: [str(each.clients)] for each in venue.venue.settings.nodes}
    with twinbook.Client(nodes, {"trader": venue.venue.key_of("trader")}, timeout_s=120) as client:
        assert kinds(client.submit(1, "buy", 5, 1, symbol="E")) == ["accepted"]
        with pytest.raises(ValueError, match="partition="):
            client.send(commands.tick())
    with connect(venue, partition="p2") as client:
        assert [each.symbol for each in client.catalog.instruments][:2] == ["B", "D"]


def test_an_id_used_in_two_partitions_has_no_hint():
    routes, keys = RouteCache(), np.array([1, 2, 3, 4], np.uint64) << np.uint64(50)
    routes.note(keys[[0, 1, 1, 2, 0]], np.array([0, 0, 1, 2, 0]))
    routes.note(keys[[2]], np.array([1]))
    assert routes.find(keys).tolist() == [0, EVERYWHERE, EVERYWHERE, EVERYWHERE]
