"""A real QuickFIX initiator, which checks all that it gets against its own FIX44.xml."""

import random
import subprocess
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from decimal import Decimal
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.gateway.fix.peers import FixVenue, Received, stamp
from tests.gateway.gateways import GATEWAY
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import EventKind
from twinbook.gateway.fix.session import dictionary
from twinbook.gateway.fix.session.tags import Tag
from twinbook.ops.host import processes

SETTINGS = """\
[SESSION]
ConnectionType=initiator
BeginString=FIX.4.4
SenderCompID=trader
TargetCompID=TWINBOOK
SocketConnectHost={address.host}
SocketConnectPort={address.port}
StartTime={start}
EndTime={start}
HeartBtInt=5
FileStorePath={folder}
UseDataDictionary=Y
DataDictionary={xml}
"""
ROUNDS = 150
INSTRUMENTS = (
    *(Instrument.of(symbol, "0.01") for symbol in ("DEMO", "MAR", "JUN")),
    Instrument.of("MAR-JUN", "0.01", legs=[("MAR", 1), ("JUN", -1)]),
)


@pytest.fixture(scope="module")
def xml():
    try:
        files = metadata.files("quickfix-py")
    except metadata.PackageNotFoundError:
        pytest.skip("quickfix-py is not installed")
    return next(each.locate() for each in files if each.name == "FIX44.xml")


class Initiator:
    """The handle of a QuickFIX initiator's process, and of its log."""

    def __init__(self, scratch, name, key, xml, cleanup):
        self.scratch, self.log = scratch, scratch.folder / f"{name}.out"
        settings = scratch.folder / f"{name}.cfg"
        terms = {"address": scratch.venue.settings.gateways[0].fix, "xml": xml}
        start = stamp(time.time() - 3600)[9:]
        session = SETTINGS.format(folder=scratch.folder / name, start=start, **terms)
        settings.write_text(f"[DEFAULT]\nReconnectInterval=1\n{session}")
        command = [sys.executable, Path(__file__).with_name("quickfix_initiator.py"), settings]
        with self.log.open("wb") as log:
            self.process = processes.spawn(command, stdin=subprocess.PIPE, stdout=log, bufsize=0)
        cleanup.callback(processes.kill, self.process)
        self.send(key)

    def send(self, *lines):
        self.process.stdin.write("".join(f"{line}\n" for line in lines).encode())

    def logged(self, what):
        lines = (line.split(b" ", 1) for line in self.log.read_bytes().split(b"\n")[:-1])
        return [Received(rest.replace(b"|", b"\x01")) for word, rest in lines if word == what]

    def wait_for(self, text, count=1):
        self.scratch.wait(lambda: self.log.read_text().count(text) >= count, f"{text} x {count}")

    def check_that_nothing_was_rejected(self):
        assert [
            each for each in self.logged(b"sent") + self.logged(b"admin") if each[35] in "3j"
        ] == []


@pytest.fixture
def initiators(tmp_path, xml):
    with FixVenue(tmp_path, INSTRUMENTS) as scratch, ExitStack() as cleanup:
        copy_key = scratch.new_key("trader", "drop-copy")[1]
        scratch.start_all()
        trader = Initiator(scratch, "trade", scratch.key(), xml, cleanup)
        drop_copy = Initiator(scratch, "copy", copy_key, xml, cleanup)
        trader.wait_for("logon")
        drop_copy.wait_for("logon")
        yield scratch, trader, drop_copy


def flow(wave, chance):
    """Orders that trade with each other, and a replace and a cancel of most."""
    for count in range(ROUNDS):
        name, side = f"{wave}-{count}", chance.choice("12")
        for kind, link in (("D", f"11={name}"), ("G", f"11={name}r|41={name}")):
            qty, price = chance.randint(1, 9), chance.randint(998, 1002) / 100
            yield f"35={kind}|{link}|55=DEMO|54={side}|40=2|59=1|38={qty}|44={price}"
        if count % 3:
            yield f"35=F|11={name}c|41={name}r|55=DEMO|54={side}"


def test_it_trades_through_a_failover_and_gateway_crashes(initiators):
    scratch, trader, drop_copy = initiators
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


def test_it_accepts_every_kind_of_message(initiators):
    scratch, trader, drop_copy = initiators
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
    for initiator in (trader, drop_copy):
        initiator.wait_for("|58=requested|")
        initiator.check_that_nothing_was_rejected()
    kinds = {each.get(150, each[35]) for each in trader.logged(b"report")}
    assert kinds == set("0458CDFI9jr")
    trader.process.stdin.close()
    assert trader.process.wait(30) == 0
    assert trader.logged(b"admin")[-1][35] == "5"


def test_it_accepts_the_reports_of_version_2_of_the_rules(initiators):
    scratch, trader, drop_copy = initiators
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
    for initiator in (trader, drop_copy):
        initiator.wait_for("|58=account_closed|", 2)
        initiator.check_that_nothing_was_rejected()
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


def test_each_tag_has_the_name_that_its_dictionary_gives(xml):
    fields = ElementTree.parse(xml).getroot().find("fields")
    theirs = {field.get("name").upper(): field.get("number") for field in fields}
    ours = {name.replace("_", ""): tag for name, tag in vars(Tag).items() if name.isupper()}
    assert {tag for _, tag in ours.items() - theirs.items()}.isdisjoint(theirs.values())


def test_the_tables_agree_with_its_dictionary(xml):
    root = ElementTree.parse(xml).getroot()
    fields = {field.get("number"): field for field in root.find("fields")}
    tags = {field.get("name"): tag for tag, field in fields.items()}
    borrowed = dictionary.BORROWED
    assert dictionary.TAGS - borrowed == fields.keys()
    assert {each.get("enum") for each in fields["35"]} == dictionary.MESSAGE_TYPES
    data = {tag for tag, field in fields.items() if field.get("type") == "DATA"}
    assert set(dictionary.DATA_AFTER.values()) == data
    for tag in dictionary.CHOICES.keys() - borrowed:
        assert dictionary.CHOICES[tag] >= {each.get("enum") for each in fields[tag]}, tag
    components = {each.get("name"): each for each in root.find("components")}
    groups = defaultdict(dict)

    def members(element, is_required=True):
        """Yield each tag of a message or a group and whether it is required, and note groups."""
        for each in element:
            is_needed = is_required and each.get("required") == "Y"
            if each.tag == "component":
                yield from members(components[each.get("name")], is_needed)
                continue
            if each.tag == "group":
                groups[tags[each.get("name")]].update(members(each))
            yield tags[each.get("name")], is_needed

    assert dict(members(root.find("header"))).keys() | groups["627"].keys() == dictionary.HEADER
    for message in root.find("messages"):
        if layout := dictionary.LAYOUTS.get(message.get("msgtype")):
            required = {tag for tag, is_required in members(message) if is_required}
            assert set(layout.required) <= required
    assert {count: (next(iter(each)), set(each)) for count, each in groups.items()} == {
        count: (each[0], set(each)) for count, each in dictionary.GROUPS.items()
    }
