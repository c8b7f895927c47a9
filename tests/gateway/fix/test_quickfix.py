"""A real QuickFIX initiator, which checks all that it gets against its own dictionary."""

import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from tests.gateway.fix.market.mirror import Mirror
from tests.gateway.fix.peers import (
    FIX_42,
    FIX_44,
    FIX_50,
    VERSIONS,
    FixVenue,
    Received,
    dictionaries,
    stamp,
)
from tests.gateway.gateways import GATEWAY
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import EventKind
from twinbook.ops.host import processes

MANUAL = Path(__file__).parents[3] / "docs" / "fix.md"
FIRST_DAY_S = 20  # beyond the time that the clients take to start
ROUNDS = 150
# QuickFIX takes seconds to load the dictionary of FIX 5.0.
OTHER_VERSIONS = pytest.mark.parametrize(
    "version", [FIX_42, pytest.param(FIX_50, marks=pytest.mark.slow)]
)
INSTRUMENTS = (
    *(Instrument.of(symbol, "0.01") for symbol in ("DEMO", "MAR", "JUN")),
    Instrument.of("MAR-JUN", "0.01", legs=[("MAR", 1), ("JUN", -1)]),
)


def settings_in_manual(version, **changes):
    """Return the manual's text for a version, with the values of some settings changed."""
    defaults, *sessions = re.findall(r"```ini\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    (session,) = (each for each in sessions if f"BeginString={version}\n" in each)
    for name, value in changes.items():
        defaults, count = re.subn(f"(?m)^{name}=.*", f"{name}={value}", defaults)
        assert count == 1
    return defaults + session


class Initiator:
    """The handle of a QuickFIX initiator's process, and of its log."""

    def __init__(self, scratch, cleanup, name, key, version=FIX_44, reset=None, more=""):
        folder = scratch.folder / f"quickfix-{name}"
        self.scratch, self.log, self.version = scratch, folder / "log", version
        shutil.copytree(dictionaries(), folder, copy_function=os.symlink)
        reset = reset or datetime.now(ZoneInfo("UTC")) - timedelta(hours=1)
        settings = folder / "settings.cfg"
        text = settings_in_manual(
            version,
            SenderCompID=name,
            SocketConnectPort=scratch.venue.settings.gateways[0].fix.port,
            StartTime=f"{reset:%X}",
            EndTime=f"{reset - timedelta(seconds=1):%X}",
        )
        settings.write_text(text + more)
        command = [
            "env",
            f"TZ={reset.tzinfo.key}",
            sys.executable,
            Path(__file__).with_name("quickfix_initiator.py"),
            settings,
        ]
        with self.log.open("wb") as log:
            self.process = processes.spawn(
                command, stdin=subprocess.PIPE, stdout=log, bufsize=0, cwd=folder
            )
        cleanup.callback(processes.kill, self.process)
        self.send(key)

    def send(self, *lines):
        self.process.stdin.write("".join(f"{line}\n" for line in lines).encode())

    def logged(self, what):
        lines = (line.split(b" ", 1) for line in self.log.read_bytes().split(b"\n")[:-1])
        return [Received(rest.replace(b"|", b"\x01")) for word, rest in lines if word == what]

    def wait_for(self, text, count=1):
        self.scratch.wait(lambda: self.log.read_text().count(text) >= count, f"{text} x {count}")

    def fills(self):
        """Return the trade's id, the quantity and the price of each fill that it has had."""
        kinds = "12" if self.version == FIX_42 else "F"
        reports = (each for each in self.logged(b"report") if each[35] == "8")
        fills = (each for each in reports if each[150] in kinds and each.get(20, "0") == "0")
        return [(int(each[17][1:]), Decimal(each[32]), Decimal(each[31])) for each in fills]

    def check_that_nothing_was_rejected(self):
        assert [
            each for each in self.logged(b"sent") + self.logged(b"admin") if each[35] in "3j"
        ] == []


@pytest.fixture
def start(tmp_path):
    """A function that starts a venue, a FIX 4.4 trader, and drop copies in some versions."""
    dictionaries()
    with FixVenue(tmp_path, INSTRUMENTS) as scratch, ExitStack() as cleanup:

        def start(versions):
            key = scratch.new_key("trader", "drop-copy")[1]
            scratch.start_all()
            trader = Initiator(scratch, cleanup, "trader", scratch.key())
            copies = [Initiator(scratch, cleanup, f"copy-{each}", key, each) for each in versions]
            for each in (trader, *copies):
                each.wait_for("logon")
            return scratch, trader, copies

        yield start


def flow(wave, chance):
    """Orders that trade with each other, and a replace and a cancel of most."""
    for count in range(ROUNDS):
        name, side = f"{wave}-{count}", chance.choice("12")
        for kind, link in (("D", f"11={name}"), ("G", f"11={name}r|41={name}")):
            qty, price = chance.randint(1, 9), chance.randint(998, 1002) / 100
            yield f"35={kind}|{link}|55=DEMO|54={side}|40=2|59=1|38={qty}|44={price}"
        if count % 3:
            yield f"35=F|11={name}c|41={name}r|55=DEMO|54={side}"


def test_it_trades_through_a_failover_and_gateway_crashes(start):
    scratch, trader, (drop_copy,) = start([FIX_44])
    chance, names = random.Random(6), []
    with scratch.venue.connect(["other"]) as other:
        for wave, fault in enumerate(["crash", "failover", "crash", "crash", "none"]):
            lines = list(flow(wave, chance))
            names += [line.split("|")[1][3:] for line in lines]
            logons = trader.log.read_text().count("logon")
            for position, line in enumerate(lines):
                trader.send(line)
                if position % 40 == 0:
                    other.submit(0, chance.choice(["buy", "sell"]), "10", 5, tif="ioc")
                if position == ROUNDS and fault == "crash":
                    scratch.kill(GATEWAY)
                elif position == ROUNDS and fault == "failover":
                    scratch.fail_over()
            if fault == "crash":
                other.submit(0, "buy", None, 20, type="market")
                scratch.start_gateway()
            trader.send(f"35=q|11=end{wave}|530=1|55=DEMO|54=2")
            trader.wait_for(f"|11=end{wave}|")
            assert trader.log.read_text().count("logon") == logons + (fault == "crash")
    trader.send("35=q|11=last|530=7")
    trader.wait_for("|11=last|")
    with scratch.venue.connect(["trader"], after=0) as observer:
        events = observer.mass_cancel() and observer.events()

    reports = trader.logged(b"report")
    executions = [each for each in reports if each[35] == "8"]
    answers = [each[11] for each in reports if each[35] == "9" or each.get(150) in ("0", "5")]
    answers += [each[11] for each in executions if each[150] == "4" and 41 in each]
    assert Counter(answers) == Counter(names)
    assert sum(event.event == "accepted" for event in events) == 5 * ROUNDS

    trades = [event for event in events if event.event == "trade"]
    fills = [(t.trade_id, t.qty, t.price) for t in trades for id in (t.id, t.maker_id) if id]
    told = [(int(e[527]), Decimal(e[32]), Decimal(e[31])) for e in executions if e[150] == "F"]
    assert told == fills
    assert len(fills) > ROUNDS
    check_totals(executions)

    drop_copy.wait_for("|35=8|", len(executions))
    assert [each[17] for each in drop_copy.logged(b"report")] == [each[17] for each in executions]
    assert len({each[17] for each in executions}) == len(executions)
    trader.check_that_nothing_was_rejected()
    drop_copy.check_that_nothing_was_rejected()


def check_totals(executions):
    filled, paid, leaves = defaultdict(int), defaultdict(int), {}
    for report in executions:
        order = report[37]
        filled[order] += int(report.get(32, 0))
        paid[order] += int(report.get(32, 0)) * Decimal(report.get(31, 0))
        leaves[order] = int(report[151])
        assert int(report[14]) == filled[order]
        assert abs(Decimal(report[6]) - paid[order] / Decimal(filled[order] or 1)) < 1e-10
        assert leaves[order] == (0 if report[39] == "4" else int(report[38]) - filled[order])
    assert not any(leaves.values())


@OTHER_VERSIONS
def test_it_accepts_every_kind_of_message(start, version):
    scratch, trader, drop_copies = start([FIX_44, version])
    soon = stamp(time.time() + 2)
    trader.send(
        f"35=D|11=gtd|55=DEMO|54=1|40=2|38=9|44=1|111=2|18=6|59=6|126={soon}",
        "35=D|11=stop|55=DEMO|54=1|40=4|38=1|44=5|99=5|59=6|432=20990101",
        "35=D|11=short|55=DEMO|54=5|40=2|38=5|44=5|21=1",
        "35=D|11=market|55=DEMO|54=1|40=1|38=1|2964=1",
        "35=D|11=tick|55=DEMO|54=1|40=2|38=1|44=1.001",
        "35=D|11=tick|55=DEMO|54=1|40=2|38=1|44=1",
        "35=D|11=peg|54=1|40=P|38=1",
        "35=F|11=c|41=none|55=DEMO|54=1",
        "35=H|11=short|55=DEMO|54=5|790=s",
        "35=H|11=none|55=DEMO|54=1",
        "35=q|11=m1|530=2",
        "35=q|11=m2|530=1|55=NONE",
        "35=q|11=m2|530=7|1=other",
        "35=B|148=news",
    )
    legs = "600=JUN|624=1|600=MAR|623=1|624=2"
    trader.send(
        "35=D|11=mar|55=MAR|54=1|40=2|38=1|44=100",
        "35=D|11=jun|55=JUN|54=2|40=2|38=1|44=97",
        f"35=AB|11=legs|55=[N/A]|54=B|40=2|38=2|44=-4|{legs}",
        f"35=AC|11=legs2|41=legs|55=[N/A]|54=B|40=2|38=2|44=-3|{legs}",
        "35=D|11=listed|55=MAR-JUN|54=1|40=1|38=1",
        "35=D|11=text|55=MAR:1~JUN:-2|54=1|40=2|38=1|44=-94",
        "35=AB|11=bad|54=1|40=2|38=1|44=1|600=MAR|624=1|600=MAR|624=2",
    )
    trader.wait_for("|150=C|")
    trader.wait_for("|11=text|")
    fills = [each for each in trader.logged(b"report") if each.get(11) == "legs2"][1:]
    assert [(each[442], each[55], each[54], each[31]) for each in fills] == 2 * [
        ("3", "[N/A]", "B", "-3.00"),
        ("2", "MAR", "2", "100.00"),
        ("2", "JUN", "1", "97.00"),
    ]
    with scratch.venue.connect(["trader"]) as native:
        native.submit("n", "buy", "5", 1)
        native.submit("s", "buy", "9", 1, type="stop_limit", stop_price="9", tif="aon")
        native.submit("n", "buy", "5.001", 1, symbol="NONE")
        native.modify("short", qty=1)
        native.cancel("short")
    for initiator in (trader, *drop_copies):
        initiator.wait_for("|58=requested|")
        initiator.check_that_nothing_was_rejected()
    kinds = {each.get(150, each[35]) for each in trader.logged(b"report")}
    assert kinds == set("0458CDFI9jr")
    trader.process.stdin.close()
    assert trader.process.wait(30) == 0
    assert trader.logged(b"admin")[-1][35] == "5"


@OTHER_VERSIONS
def test_it_accepts_the_reports_of_version_2_of_the_rules(start, version):
    scratch, trader, (drop_copy, translated) = start([FIX_44, version])
    with scratch.venue.connect_as_operator() as operator:
        catalog = operator.catalog

        def list_new(tick):
            number = len(catalog.instruments)
            operator.process(commands.list_instrument(number, Instrument.of("NEW", tick)))

        list_new("1")
        operator.submit(1, "sell", "10", 9, symbol="NEW", account="other")
        trader.send("35=D|11=first|55=DEMO|54=1|40=2|38=1|44=1|59=2")
        trader.wait_for("|11=first|")
        trader.send(
            "35=D|11=cash|55=NEW|54=1|40=1|152=25",
            "35=D|11=min|55=NEW|54=1|40=2|38=3|44=10|110=2",
            "35=D|11=trail|55=NEW|54=2|40=P|18=a|211=-2|38=1",
            "35=G|11=trail2|41=trail|55=NEW|54=2|40=P|18=a|211=-3|38=1",
            "35=D|11=peg|55=NEW|54=1|40=P|1094=8|211=2|38=1",
            "35=D|11=close|55=NEW|54=1|40=1|38=1|59=7",
            "35=D|11=large|55=NEW|54=1|40=2|38=5|44=9",
            "35=D|11=small|55=NEW|54=2|40=2|38=2|44=9|2964=4",
            "35=D|11=both|55=NEW|54=1|40=1|38=1|152=5",
        )
        trader.wait_for("|11=both|")
        trader.wait_for("|58=self_trade|", 2)
        scratch.kill(GATEWAY)
        operator.process(life_cycle.delist(catalog, "NEW"))
        list_new("0.5")
        with scratch.venue.connect_as_operator(after=0) as reader:
            history = reader.receive()
            while not (history["kind"] == EventKind.TRADE).any():
                history = reader.receive()
        end = (history["kind"] == EventKind.TRADE).argmax() + 1
        operator.process(life_cycle.bust(catalog, history[end - 2 : end]))
        scratch.start_gateway()
        trader.wait_for("|150=H|")
        trader.send("35=D|11=again|55=NEW|54=1|40=2|38=1|44=9.5")
        trader.wait_for("|11=again|")
        operator.process(life_cycle.close_account(catalog, "trader"))
    for initiator in (trader, drop_copy, translated):
        initiator.wait_for("|58=account_closed|", 2)
        initiator.check_that_nothing_was_rejected()
    assert [each[17] for each in translated.logged(b"report")] == [
        each[17] for each in drop_copy.logged(b"report")
    ]
    for initiator in (trader, drop_copy):
        reports = initiator.logged(b"report")
        by_kind = {(each[11], each[150]): each for each in reports}
        assert len(by_kind) == len(reports)
        by_kind["cash", "H"].has(f"19={by_kind['cash', 'F'][17]}|152=25|38=2|14=0|39=4")
        by_kind["min", "F"].has("110=2|39=2")
        by_kind["trail2", "4"].has("211=-3|58=delisted")
        by_kind["peg", "0"].has("18=a")
        by_kind["close", "0"].has("59=7")
        by_kind["large", "D"].has("378=5|38=3|151=3")
        by_kind["again", "0"].has("44=9.5")


# What each version sends beside the usual, and what it must get back.
OWN_FIELDS = {
    FIX_42: "21=1|109=client|47=P",
    FIX_44: "448=client|447=D|452=3|528=P",
    FIX_50: "448=algo|447=P|452=122|1028=N|1138=2",
}
ECHOED = {FIX_42: "109=client|47=P", FIX_44: "448=client|528=P", FIX_50: "452=122|1138=2"}


def subscribe(trader):
    listing = "35=c|320=all|321=3" if trader.version == FIX_42 else "35=x|320=all|559=4"
    trader.send(listing, "35=V|262=book|263=1|264=0|265=1|269=0|269=1|269=2|55=DEMO")


def rehearse(scratch):
    """Have the gateway compile its market data, stop it, and return how long a client needs."""
    with ExitStack() as cleanup:
        started = time.monotonic()
        trader = Initiator(scratch, cleanup, "trader", scratch.key(), FIX_50)
        trader.wait_for("logon")
        needed_s = time.monotonic() - started
        subscribe(trader)
        trader.wait_for("|35=W|")
    scratch.kill(GATEWAY)
    return needed_s


def send_what_is_answered_otherwise(trader):
    trader.send(
        "35=D|11=tick|55=DEMO|54=1|40=2|38=1|44=1.001",
        "35=D|11=tick|55=DEMO|54=1|40=2|38=1|44=1",
        "35=D|11=close|55=MAR|54=1|38=1|" + ("40=5" if trader.version == FIX_42 else "40=1|59=7"),
        "35=D|11=trail|55=MAR|54=2|38=1|40=3|211=1",
        "35=AB|11=legs|55=[N/A]|54=B|40=2|38=2|44=-4|600=JUN|624=1|600=MAR|624=2",
        "35=G|11=more|41=rest|55=DEMO|54=1|40=2|38=1999|44=10",
        "35=F|11=c|41=none|55=DEMO|54=1",
        "35=F|11=c|41=more|55=DEMO|54=2",
        "35=H|11=more|55=DEMO|54=1",
        "35=H|11=none|55=DEMO|54=1",
        "35=AF|584=s|585=7",
        "35=q|11=m1|530=2",
        "35=e|324=s|55=DEMO|263=0",
        "35=V|262=none|263=0|264=1|269=0|55=NONE",
        "35=B|148=news",
        "35=q|11=m2|530=1|55=MAR",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("absent", "zone", "is_weekly"),
    [("nobody", "UTC", False), ("the gateway", "Asia/Kolkata", True)],
)
def test_each_version_gets_each_fill_once_through_a_failover_and_a_scheduled_reset(
    tmp_path, absent, zone, is_weekly
):
    """One more client is frozen over the reset, so its fills are sent and never read."""
    dictionaries()
    clients = dict(zip(["a", "b", "c", "frozen"], [*VERSIONS, FIX_44], strict=True))
    with FixVenue(tmp_path, INSTRUMENTS, ("other", *clients)) as scratch, ExitStack() as cleanup:
        scratch.config.write_text(f'time_zone = "{zone}"\n{scratch.config.read_text()}')
        scratch.start_all()
        reset_at = int(2 * rehearse(scratch) + time.time()) + FIRST_DAY_S
        reset = datetime.fromtimestamp(reset_at, ZoneInfo(zone))
        scratch.set_gateway(f'fix_reset_time = "{reset:%X}"')
        schedule = "" if zone == "UTC" else "UseLocalTime=Y\n"
        if is_weekly:
            scratch.set_gateway(f'fix_reset_day = "{reset.strftime("%A").lower()}"')
            schedule += f"StartDay={reset:%A}\nEndDay={reset:%A}\n"
        scratch.start_gateway()
        more = {"c": "SendNextExpectedMsgSeqNum=Y\n"}
        traders = {
            name: Initiator(
                scratch,
                cleanup,
                name,
                scratch.key(name),
                version,
                reset,
                schedule + more.get(name, ""),
            )
            for name, version in clients.items()
        }
        operator = cleanup.enter_context(scratch.venue.connect_as_operator())
        expected = {name: [] for name in clients}

        def fill_each():
            """The clients' bids are icebergs at one price, so that they take turns."""
            for event in operator.submit(
                0, "sell", "10", 2 * len(clients), tif="ioc", account="other"
            ):
                if event.event == "trade":
                    expected[event.maker_account].append((event.trade_id, event.qty, event.price))

        def have_every_fill(names):
            return all(len(traders[name].fills()) >= len(expected[name]) for name in names)

        for trader in traders.values():
            trader.wait_for("logon")
            subscribe(trader)
            fields = f"115=hub|50=desk|5001=desk7|{OWN_FIELDS[trader.version]}"
            display = "" if trader.version == FIX_50 else "|111=2"
            trader.send(f"35=D|11=rest|55=DEMO|54=1|40=2|38=2000|44=10|59=1|{fields}{display}")
            trader.wait_for("|11=rest|")
            trader.wait_for("|35=W|")
        fill_each()
        scratch.fail_over()
        fill_each()
        scratch.wait(lambda: have_every_fill(clients), "the fills of the first day")
        for trader in traders.values():
            trader.send("35=F|11=sync|41=none|55=DEMO|54=1")  # which follows its receipts
            trader.wait_for("|11=sync|")
            assert trader.log.read_text().count("logon") == 1
        assert time.time() < reset_at - 4, "the first day was too short"

        traders["frozen"].process.send_signal(signal.SIGSTOP)
        if absent == "the gateway":
            scratch.kill(GATEWAY)
        while time.time() < reset_at + 3:
            if time.time() > reset_at - 6:
                fill_each()
            time.sleep(0.05)  # the pace of the fills
        traders["frozen"].process.send_signal(signal.SIGCONT)
        if absent == "the gateway":
            scratch.start_gateway()

        for trader in traders.values():
            trader.wait_for("logon", 2)
            subscribe(trader)
            trader.wait_for("|35=W|", 2)
        fill_each()
        scratch.wait(lambda: have_every_fill(clients), "the fills of the second day")
        for name, trader in traders.items():
            send_what_is_answered_otherwise(trader)
            trader.wait_for("m2|")
            trader.check_that_nothing_was_rejected()
            assert trader.fills() == expected[name]
            assert len(expected[name]) > 10
            logons = [each for each in trader.logged(b"admin") if each[35] == "A"]
            assert [(each[34], each.get(141)) for each in logons] == [("1", None)] * 2
            reports = trader.logged(b"report")
            assert any(97 in each for each in reports) == (name == "frozen" and absent == "nobody")
            check_market_data(reports)
            last_fill = [each for each in reports if each.get(31) == "10.00" and each[35] == "8"][
                -1
            ]
            last_fill.has(f"128=hub|57=desk|{ECHOED[trader.version]}")


def check_market_data(reports):
    listed = {
        value for each in reports if each[35] in "dy" for tag, value in each.pairs if tag == 55
    }
    assert listed == {each.symbol for each in INSTRUMENTS}
    mirror = Mirror()
    for each in reports:
        mirror.take(each[35], each.pairs[:-1])
    assert mirror.books["book", "DEMO"].keys() == {("buy", 10)}
    assert mirror.trades["book"]
