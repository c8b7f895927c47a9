"""FIX market data with no sockets, against the engine's books and QuickFIX's dictionaries."""

import sys
from collections import Counter
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.engine.flow import Flow
from tests.engine.funded_flow import FundedFlow
from tests.engine.spread_flow import SpreadFlow
from tests.gateway.feed.readers import engine_orders, levels_of
from tests.gateway.feed.test_books import applied, bust_of_any, opened
from tests.gateway.fix.market.mirror import Mirror, best_of, book_request, entries_of, pairs_of
from twinbook import Engine
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import Action, Event, EventKind
from twinbook.engine.structs import join_rows
from twinbook.gateway.feed.pipeline import Checkpoint, Pipeline
from twinbook.gateway.feed.websocket.hub import Hub
from twinbook.gateway.fix.market import book_log, directory, levels, securities, subscriber
from twinbook.gateway.fix.market.directory import Directory
from twinbook.gateway.fix.market.subscriber import Subscriber
from twinbook.gateway.fix.session.codec import Message
from twinbook.gateway.fix.session.dictionary import Version
from twinbook.gateway.fix.session.state import Clock

DICTIONARIES = {Version.FIX_42: "FIX42", Version.FIX_44: "FIX44", Version.FIX_50: "FIX50SP2"}
HUB = "115=FUND|50=desk|"


class Client:
    """A session of a gateway that follows one matcher."""

    def __init__(self, matcher, version=Version.FIX_44):
        self.matcher, self.hub, self.mirror, self.sent = matcher, Hub(), Mirror(), []
        self.hub.open(Pipeline(matcher.catalog, Checkpoint(), 0), 1)
        session = SimpleNamespace(version=version, logons=1, send_transient=self._take)
        books = Directory([SimpleNamespace(name="main", symbols=())], [self.hub])
        self.subscriber = Subscriber(session, books, Clock(), lambda _: None)

    def _take(self, kind, fields):
        self.sent.append((kind, fields))
        self.mirror.take(kind, pairs_of(fields))

    def follow(self, events):
        for update in self.hub.pipeline.apply(events):
            self.hub.publish(update)

    def run(self, *batches):
        events = self.matcher.apply(join_commands(batches), 10**18).copy()
        self.follow(events)
        return events

    def order(
        self,
        name,
        side,
        price,
        qty,
        symbol="ACME",
    ):
        terms = {"symbol": symbol, "side": side, "price": price, "qty": qty, "account": "trader"}
        return commands.order_command(self.matcher.catalog, Action.NEW, name, **terms)

    def send(self, kind, fields):
        text = f"8=FIX|9=0|35={kind}|34=7|{fields}".replace("|", "\x01").replace("~", "|")
        tags, values = zip(*pairs_of(text), strict=True)
        self.subscriber.receive(Message(tuple(map(str, tags)), values, False))

    def read(self):
        """Return the messages that are owed, as text."""
        while self.subscriber.send_next():
            pass
        sent, self.sent = self.sent, []
        for kind, fields in sent:
            validate(self.subscriber.session.version, kind, fields)
        return [f"35={kind}|{fields}".replace("\x01", "|") for kind, fields in sent]

    def ask(self, kind, fields):
        self.send(kind, fields)
        return self.read()


@cache
def dictionary(name):
    quickfix = pytest.importorskip("quickfix")
    return quickfix.DataDictionary(str(Path(sys.prefix, "share/quickfix", f"{name}.xml")))


def validate(version, kind, fields):
    """Have QuickFIX check a message's fields, values and groups."""
    quickfix, application = pytest.importorskip("quickfix"), dictionary(DICTIONARIES[version])
    session = dictionary("FIXT11") if version is Version.FIX_50 else application
    body = f"35={kind}|34=1|49=A|52=20300101-00:00:00|56=B|".replace("|", "\x01") + fields
    text = f"8={version.value}\x019={len(body)}\x01{body}"
    message = quickfix.Message(
        f"{text}10={sum(text.encode()) % 256:03}\x01", session, application, True
    )
    quickfix.DataDictionary.validate(message, session, application)


def venue(version=Version.FIX_44):
    """Return the client of a venue with ACME, BOLT and a spread between them."""
    engine = Engine({"ACME": "0.01", "BOLT": "0.25"})
    engine.add_instrument("PAIR", "0.01", legs={"ACME": 2, "BOLT": -1})
    return Client(engine._matcher, version)


def follow_flow(kind, seed):
    flow, _, matcher, opening = opened(kind, seed)
    client, seen, asked = Client(matcher, list(Version)[seed % 3]), [], {}
    client.follow(opening)
    for step in range(40):
        for number, each in matcher.catalog.listed().items():
            for depth, update_type in [(0, 1), (1, 1), (3, 1), (2, 0)]:
                if (name := f"{number}-{depth}") not in asked and step >= depth:
                    asked[name] = (number, depth, matcher.seq)
                    terms = {"depth": depth, "more": f"265={update_type}|"}
                    client.ask("V", book_request(name, each.symbol, **terms))
        for _ in range(flow.random.randrange(1, 4)):
            seen.append(applied(flow.batch(8), flow, matcher))
            client.follow(seen[-1])
            seen.append(applied(bust_of_any(join_rows(seen, Event), flow, matcher), flow, matcher))
            client.follow(seen[-1])
        client.read()
        shown = levels_of(engine_orders(matcher))
        for name, (number, depth, _) in asked.items():
            symbol = matcher.catalog.instruments[number].symbol
            wanted = {} if number in matcher.catalog.delisted else best_of(shown, symbol, depth)
            assert client.mirror.books[name, symbol] == wanted
    events, counts = join_rows(seen, Event), Counter(kind for kind, _ in client.mirror.others)
    for name, (number, depth, seq) in asked.items():
        each = matcher.catalog.instruments[number]
        own = events[(events["instrument"] == number) & (events["seq"] > seq)]
        mirrored = {EventKind.TRADE: client.mirror.trades, EventKind.BUSTED: client.mirror.busts}
        for event, got in mirrored.items() if depth != 2 else ():
            rows = own[own["kind"] == event][["trade_id", "price", "qty"]].tolist()
            if event is EventKind.TRADE or number not in matcher.catalog.delisted:
                assert got[name] == [(n, each.tick.times(p), each.lot.times(q)) for n, p, q in rows]
            counts[event] += len(rows)
    return counts


def test_a_client_that_applies_the_increments_has_the_engines_book_and_every_trade(monkeypatch):
    monkeypatch.setattr(levels, "MAX_DEPTH", 2)
    monkeypatch.setattr(book_log, "ROWS_PER_READ", 5)
    runs = (follow_flow(kind, seed) for kind in (Flow, SpreadFlow, FundedFlow) for seed in range(2))
    assert set(sum(runs, Counter())) == {EventKind.TRADE, EventKind.BUSTED, "Y"}


@pytest.mark.parametrize("seed", range(4))
def test_a_deep_book_that_changes_while_it_is_being_sent_comes_out_right(seed, monkeypatch):
    monkeypatch.setattr(levels, "MAX_DEPTH", 2)
    flow, _, matcher, opening = opened(Flow, seed)
    client = Client(matcher)
    client.follow(opening)
    client.follow(applied(flow.batch(400), flow, matcher))
    symbols = {n: each.symbol for n, each in matcher.catalog.listed().items()}
    client.send("V", book_request("all", *symbols.values()))
    for _ in range(60):
        client.subscriber.send_next()
        client.follow(applied(flow.batch(2), flow, matcher))
    client.read()
    shown = levels_of(engine_orders(matcher))
    for number in symbols.keys() - matcher.catalog.delisted:
        assert client.mirror.books["all", symbols[number]] == best_of(shown, symbols[number], 0)


@pytest.mark.parametrize("version", Version)
def test_books_and_trades_in_every_version_go_back_through_a_hub(version):
    client, head = venue(version), "57=desk|128=FUND|262=m|"
    client.run(client.order("a", "sell", "10.50", 5), client.order("b", "sell", "10.75", 2))
    time = "779=19700101-00:00:00.000|" * (version is Version.FIX_50)
    assert client.ask("V", HUB + book_request("m", "ACME", depth=1)) == [
        f"35=W|{head}55=ACME|{time}268=1|269=1|270=10.50|271=5|346=1|"
    ]
    events = client.run(client.order("c", "buy", "10.50", 5))
    trade = "270=10.50|271=5|272=20010909|273=01:46:40.000|58=buy|"
    assert client.read() == [
        f"35=X|{head}268=3|279=0|269=2|278=1|55=ACME|{trade}279=2|269=1|55=ACME|270=10.50|"
        "279=0|269=1|55=ACME|270=10.75|271=2|346=1|"
    ]
    assert client.ask("V", book_request("last", "ACME", action=0, types="2")) == [
        f"35=W|262=last|55=ACME|{time}268=1|269=2|{trade}"
    ]
    client.run(life_cycle.bust(client.matcher.catalog, events[events["kind"] == EventKind.TRADE]))
    assert client.read() == [f"35=X|{head}268=1|279=2|269=2|278=1|55=ACME|{trade}"]
    assert client.ask("V", "262=m|263=2|") == []
    client.run(client.order("d", "buy", "9", 1))
    assert client.read() == [] and client.hub.listeners == {}


@pytest.mark.parametrize(
    ("fields", "answer"),
    [
        (
            book_request("n", "ACME", "NONE"),
            "281=0|58=unknown_symbol: there is no instrument 'NONE'",
        ),
        (
            book_request("n", "ACME:2|BOLT:-1"),
            "281=0|58=unknown_symbol: those legs trade as 'PAIR'",
        ),
        (book_request("n"), "281=0|58=unknown_symbol: the request has no Symbol"),
        (book_request("m", "BOLT"), "281=1|"),
        (book_request("n", "ACME", "BOLT", "PAIR"), "281=2|58=too_many: the limit is 3 "),
        (book_request("n", "ACME", "BOLT", depth=46), "281=2|58=too_many: depths"),
        (book_request("n", "ACME", depth=1001), "281=5|"),
        (book_request("n", "ACME", more="265=7|"), "281=6|"),
        (book_request("n", "ACME", more="266=N|"), "281=7|"),
        (book_request("n", "ACME", types="04"), "281=8|"),
        ("262=n|263=2|", "262=n|58=unknown_request"),
    ],
)
def test_a_bad_request_is_rejected_and_subscribes_to_nothing(fields, answer, monkeypatch):
    monkeypatch.setattr(subscriber, "MAX_SUBSCRIPTIONS", 3)
    monkeypatch.setattr(subscriber, "MAX_TOTAL_DEPTH", 100)
    client = venue(Version.FIX_42)
    client.ask("V", book_request("m", "BOLT", depth=10))
    (reject,) = client.ask("V", HUB + fields)
    assert reject.startswith("35=Y|57=desk|128=FUND|262=") and answer in reject
    assert list(client.hub.listeners) == [1]


def test_a_reader_that_falls_behind_gets_a_new_snapshot_or_is_told_of_lost_trades(monkeypatch):
    monkeypatch.setattr(book_log, "MAX_ROWS", 20)
    client = venue()
    for name, types in (("levels", "01"), ("trades", "012")):
        client.ask("V", book_request(name, "ACME", types=types))
    for price in range(1, 100):
        client.run(client.order(price, "buy", price, 1))
    assert len(client.hub.listeners[0]._updates) <= 12
    snapshot, reject = client.read()
    assert snapshot.startswith("35=W|262=levels|") and "262=trades|281=2|58=too_slow" in reject
    assert len(client.mirror.books["levels", "ACME"]) == 99


def test_requests_wait_for_a_feed_but_only_so_many_and_so_long(monkeypatch):
    monkeypatch.setattr(subscriber, "MAX_WAITING_BYTES", 400)
    client = venue()
    client.ask("V", book_request("m", "ACME", "BOLT"))
    client.ask("e", "324=s|55=ACME|263=1|")
    client.hub.close()
    book, status = sorted(client.ask("V", book_request("n", "ACME")))
    assert "35=Y|262=m|58=history_changed" in book and "372=e|379=s|380=4|" in status
    assert client.hub.wanted.is_set()
    assert "262=o|281=2|" in client.ask("V", book_request("o", "ACME"))[0]
    monkeypatch.setattr(directory, "CATCH_UP_S", 0)
    assert client.read() == [
        "35=Y|262=n|58=unavailable: the market data of main has not yet caught up|"
    ]
    assert "560=4|" in client.ask("x", "320=l|559=4|")[0]


def test_a_delisting_ends_only_its_own_book():
    client = venue()
    client.run(client.order("a", "sell", "10", 5))
    client.ask("V", book_request("m", "ACME", "BOLT"))
    client.run(life_cycle.delist(client.matcher.catalog, "ACME"))
    assert client.read() == [
        "35=X|262=m|268=1|279=2|269=1|55=ACME|270=10.00|",
        "35=f|55=ACME|325=Y|326=18|58=closed: delisted|",
    ]
    client.run(life_cycle.delist(client.matcher.catalog, "BOLT"))
    assert client.read() == ["35=Y|262=m|281=0|58=delisted|"]
    assert client.hub.listeners == {}


@pytest.mark.parametrize("version", Version)
def test_a_status_subscription_follows_each_phase_and_an_auction(version):
    client = venue(version)

    def statuses(messages):
        return [each.removeprefix("35=f|57=desk|128=FUND|324=s|55=ACME|") for each in messages]

    def text(words):
        return f"58={words}|" * (version is not Version.FIX_42)

    first = client.ask("e", f"{HUB}324=s|55=ACME|263=1|")
    assert statuses(first) == [f"325=N|326=17|{text('continuous')}"]
    client.run(commands.set_phase(0, "halted", 0), commands.set_phase(0, "auction", 0))
    client.run(client.order("a", "buy", "10", 9), client.order("b", "sell", "10", 4))
    client.follow(client.matcher.apply(commands.tick(), 10**18 + 10**10))
    halt, *_, auction = statuses(client.read())
    code = 5 if version is Version.FIX_42 else 21
    assert halt == f"325=Y|326=2|{text('halted: operator')}"
    assert auction.startswith(f"325=Y|326={code}|330=9|331=4|332=10.00|333=10.00|")
    assert "379=s|380=0|" in client.ask("e", "324=s|55=ACME|263=1|")[0]
    assert "324=u|55=NONE|326=20|" in client.ask("e", "324=u|55=NONE|263=0|")[0]
    assert client.ask("e", "324=s|55=ACME|263=2|") == [] and client.hub.listeners == {}


@pytest.mark.parametrize("version", [Version.FIX_44, Version.FIX_50])
def test_a_security_list_comes_in_fragments(version, monkeypatch):
    monkeypatch.setattr(securities, "LIST_ENTRIES", 2)
    client = venue(version)
    first, last = client.ask("x", f"{HUB}320=l|559=4|")
    assert first.startswith("35=y|57=desk|128=FUND|320=l|322=")
    assert "560=0|393=3|893=N|" in first and "560=0|393=3|893=Y|" in last
    entries = entries_of(pairs_of(first.replace("|", "\x01")), 146)
    assert [(each[55], each[561], each[58]) for each in entries] == [
        ("ACME", "1", "tick=0.01 lot=1"),
        ("BOLT", "1", "tick=0.25 lot=1"),
    ]
    assert entries[1].get(969) == ("0.25" if version is Version.FIX_50 else None)
    assert (
        "55=PAIR|167=MLEG|" in last and "555=2|600=ACME|623=2|624=1|600=BOLT|623=1|624=2|" in last
    )
    assert "393=1|893=Y|146=1|55=BOLT|" in client.ask("x", "320=l|559=0|55=BOLT|")[0]
    assert "560=2|" in client.ask("x", "320=l|559=0|55=NONE|")[0]
    assert "560=1|" in client.ask("x", "320=l|559=2|")[0]


@pytest.mark.parametrize("version", Version)
def test_security_definitions_come_one_to_a_message(version):
    client, is_old = venue(version), version is Version.FIX_42
    acme, _, pair = client.ask("c", f"{HUB}320=d|321=3|")
    assert acme.startswith("35=d|57=desk|128=FUND|320=d|322=")
    assert ("323=4|393=3|55=ACME|" if is_old else "323=1|55=ACME|") in acme
    assert ("146=2|311=ACME|319=2|54=1|" if is_old else "555=2|600=ACME|623=2|624=1|") in pair
    (bolt,) = client.ask("c", "320=d|321=0|55=BOLT|")
    assert "323=1|" in bolt and "58=tick=0.25 lot=1|" in bolt
    assert "323=6|" in client.ask("c", "320=d|321=0|55=NONE|")[0]
    assert "323=5|" in client.ask("c", "320=d|321=2|")[0]


@pytest.mark.parametrize("version", Version)
def test_a_funded_instrument_names_its_assets(version):
    engine = Engine({})
    engine.add_instrument("BTC-USD", "0.01", "0.001", base="BTC", quote="USD")
    for kind, fields in (("c", "321=3|"), ("x", "559=4|")):
        (answer,) = Client(engine._matcher, version).ask(kind, f"320=d|{fields}")
        assert "|15=USD|" in answer and "|58=tick=0.01 lot=0.001 base=BTC quote=USD|" in answer
