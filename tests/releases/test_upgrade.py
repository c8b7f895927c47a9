"""A pair of real 0.1.0 processes moves to this release while a 0.1.0 client and gateway trade."""

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from tests.command_line import run
from tests.conftest import ROOT
from tests.gateway.fix.peers import trader_of
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, told
from tests.ops.pairs import LONG_TIMEOUTS, connect
from twinbook.engine.errors import InputError
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.batches import join_commands, join_events
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Action, Command, Event, EventKind
from twinbook.journal.cursor import Cursor
from twinbook.ops.host import processes
from twinbook.replication.access.entitlements import Access, Entitlements
from twinbook.snapshot.data_folder import DataFolder

pytestmark = pytest.mark.slow

FIRST_RELEASE = "3adb2fe"  # the commit of 0.1.0
OLD_CLIENT = Path(__file__).with_name("old_client.py")


@pytest.fixture(scope="module")
def old_python(tmp_path_factory):
    """The command of an interpreter that imports release 0.1.0, and nothing of this tree."""
    folder = tmp_path_factory.mktemp("release")
    git = subprocess.run(["git", "-C", ROOT, "archive", FIRST_RELEASE], capture_output=True)
    if git.returncode:
        pytest.skip(f"this checkout lacks the commit of release 0.1.0: {git.stderr.decode()}")
    with tarfile.open(fileobj=io.BytesIO(git.stdout)) as archive:
        archive.extractall(folder, filter="data")
    python = ["env", f"PYTHONPATH={folder}", sys.executable, "-P"]
    found = subprocess.check_output([*python, "-c", "import twinbook; print(twinbook.__file__)"])
    assert found.decode().startswith(str(folder))
    return python


class MixedVenue(GatewayVenue):
    """A venue whose processes may each run either release, under load from an old client."""

    def __init__(self, folder, old_python):
        super().__init__(
            folder, [Instrument.of(each, "0.01") for each in ("DEMO", "GONE", "A", "B")]
        )
        self.edit("", LONG_TIMEOUTS + "[journal]\nsegment_bytes = 1_048_576")
        self._old_python, self._old = old_python, [*old_python, "-m", "twinbook"]
        self._client = None

    def start_old(self, *names):
        self.start(*names, command=self._old)

    def run_old(self, *arguments):
        done = subprocess.run([*self._old, *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def said(self, *arguments, status=0):
        ran = run(*arguments, "-c", self.config, status=status)
        return ran.stdout + ran.stderr

    def begin_load(self):
        command = [*self._old_python, OLD_CLIENT, self.config, self.folder]
        self._client = processes.spawn(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.cleanup.callback(processes.kill, self._client)
        self.wait((self.folder / "seen").exists, "the old client to connect")

    def end_load(self):
        """Return the client's sender, its commands and its events."""
        sender = int(self._client.communicate()[0])
        records = (("sent", Command), ("seen", Event))
        return sender, *(np.fromfile(self.folder / name, kind.dtype) for name, kind in records)

    def trades_on(self):
        """Wait until the old client has had more events."""
        seen = self.folder / "seen"
        wanted = seen.stat().st_size + 500 * Event.dtype.itemsize
        self.wait(lambda: seen.stat().st_size > wanted or self._client.poll(), "more trading")
        assert self._client.poll() is None

    def replace(self, name, start):
        """Restart the standby on another release, and then have it lead."""
        self.stop(name)
        start(name)
        assert self.wait_until_paired()[1] == name
        self.trades_on()
        self.said("promote", name)
        assert self.wait_until_paired()[0] == name
        self.trades_on()

    def operate(self, build):
        with self.venue.connect_as_operator(timeout_s=120) as operator:
            events = operator.process(build(operator.catalog))
            answers = events[events["sender"] == operator.sender]
        assert EventKind.REFUSED not in answers["kind"]

    def rules(self):
        (rules,) = json.loads(run("status", "-c", self.config, "--json").stdout)["rules"]
        return rules["version"], rules["upgrade_is_due"]

    def files_of(self, name):
        found = (self.folder / name).glob("[js]*/**/*")  # journal, snapshots and set-aside
        return {
            path: path.read_bytes() for path in found if path.is_file() and "lock" not in path.name
        }


@pytest.fixture
def venue(old_python, tmp_path):
    with MixedVenue(tmp_path / "venue", old_python) as mixed:
        yield mixed
    for log in sorted(mixed.folder.glob("*.log")):
        print(f"--- {log.name}\n{log.read_text()[-5000:]}")


def test_a_pair_is_upgraded_under_load_and_loses_nothing(venue):
    venue.start_old("a", "b")
    assert venue.wait_until_paired() == ("a", "b")
    venue.start_old(GATEWAY)
    venue.wait_for_gateway()
    venue.begin_load()
    web = User(venue, "other").wait_for_health()
    assert told(web.post("kept", price="1", once="first")) == [("accepted", "kept", "1")]

    move_one_node_and_go_back(venue)
    move_both_nodes_and_upgrade(venue)
    use_the_new_rules(venue, web)
    name_a_combination(venue, web)
    trade_at_the_close(venue, web)
    venue.trades_on()
    lost = venue.fail_over()
    venue.trades_on()
    refuse_the_old_release(venue, lost)
    venue.start(lost)
    venue.wait_until_paired()

    venue.stop(GATEWAY)
    assert "Traceback" not in venue.log(GATEWAY)
    venue.start_gateway()
    assert told(web.wait_for_health().post("kept", once="first")) == [("accepted", "kept", "1")]
    assert "kept" in web.orders()
    check_nothing_is_lost(venue)


def move_one_node_and_go_back(venue):
    venue.replace("b", venue.start)
    assert venue.rules() == (1, False)
    for options in ([], ["--alone"]):
        assert "a runs release 0.1.0" in venue.said("admin", "upgrade", *options, status=1)
    venue.said("snapshot", "take")

    venue.run_old("promote", "a", "-c", venue.config)
    assert venue.wait_until_paired() == ("a", "b")
    venue.replace("b", venue.start_old)
    assert "passing over" not in venue.log("b") and "set aside" not in venue.log("b")
    assert "standby" in venue.run_old("status", "-c", venue.config)
    venue.run_old("snapshot", "verify", venue.folder / "b")


def move_both_nodes_and_upgrade(venue):
    venue.replace("a", venue.start)
    venue.stop("b")
    assert "--alone" in venue.said("admin", "upgrade", status=1)
    venue.start("b")
    venue.wait_until_paired()
    assert venue.rules() == (1, True)
    assert "admin upgrade" in venue.said("status") and "is due" in venue.said("doctor", status=None)
    with connect(venue, "other") as client:
        with pytest.raises(InputError, match="admin upgrade"):
            client.submit(1, "buy", 1, 5, min_qty=2)
        assert "is now on version 2" in venue.said("admin", "upgrade")
        while client.catalog.rules_version == 1:
            client.receive(0.01)
        assert client.submit(1, "buy", 1, 5, min_qty=2)[-1].reason == "unfilled"
    assert "is already on version 2" in venue.said("admin", "upgrade")
    assert venue.rules() == (2, False) and "upgrade" not in venue.said("status")


def use_the_new_rules(venue, web):
    """The old client and the old gateway are parties to all of it."""
    with (
        connect(venue) as trader,
        connect(venue, "other") as other,
        trader_of(venue, "other") as fix,
        venue.venue.connect_as_operator() as operator,
    ):
        fix.log_on()
        fix.order("by-fix", "2", 5, "20", symbol="GONE")
        fix.expect("11=by-fix|150=0")
        trader.submit("taker", "buy", 20, 2, symbol="GONE")
        fix.expect("11=by-fix|150=F|151=3")
        trade = venue.wait(lambda: [e for e in operator.events() if e.id == "taker"][-1:], "it")[0]
        venue.said("admin", "bust", trade.trade_id)

        for client in (trader, other):
            client.submit("trail", "sell", None, 1, type="trailing_stop", trail=5, symbol="GONE")
            client.submit("close", "buy", 1, 1, tif="at_close", symbol="GONE")
        venue.wait(lambda: "close" in web.orders(), "the old gateway to see the order")
        other.submit("less", "buy", 20, 1, stp="decrement", symbol="GONE")
        fix.expect("11=by-fix|151=2")

        venue.operate(lambda catalog: life_cycle.delist(catalog, "GONE"))
        fix.expect("11=by-fix|150=4")
        assert told(web.post("late", symbol="GONE"))[0][0] == "rejected"
        again = Instrument.of("GONE", "0.5")
        venue.operate(lambda catalog: commands.list_instrument(len(catalog.instruments), again))
        venue.wait(lambda: web.post("again", price="7.5", symbol="GONE").ok, "the new listing")
        assert web.orders()["again"]["price"] == "7.5"
        venue.wait(lambda: "7.5" in str(web.get("/v1/book/GONE")["bids"]), "the old feed")


def name_a_combination(venue, web):
    assert told(web.post("legs", symbol="A:1|B:-1")) == [("accepted", "legs", "1")]
    venue.said("admin", "add-instrument", "AB", "--legs", "A:1|B:-1")
    venue.wait(lambda: web.post("named", symbol="AB").ok, "the spread's name")
    assert web.orders().keys() & {"legs", "named"} == {"named"}
    assert "unknown_symbol" in web.post("legs", symbol="A:1|B:-1").text


def trade_at_the_close(venue, web):
    """The old feed sees a trade between two orders that it was never shown."""
    with connect(venue) as trader, connect(venue, "other") as other:
        trader.submit("at-close", "buy", None, 2, type="market", tif="at_close", symbol="A")
        other.submit("at-close", "sell", "3.25", 3, tif="at_close", symbol="A")
    venue.operate(lambda catalog: commands.set_phase(catalog.require_instrument("A"), "closed"))
    venue.wait(lambda: "3.25" in str(web.get("/v1/trades/A")), "the old feed's trade")
    venue.wait(lambda: "at-close" not in web.orders(), "the rest to expire")


def refuse_the_old_release(venue, name):
    """Neither on the upgraded data nor on none does it pair, lead or change anything."""
    refuse_upgraded_data(venue, name)
    folder = venue.folder / name
    kept = folder.rename(venue.folder / "kept")
    venue.start_old(name)
    assert venue.wait_for_exit(name) == 1 and "which has matching rules 2" in venue.log(name)
    folder.rename(venue.folder / "refused")
    kept.rename(folder)
    venue.trades_on()


def refuse_upgraded_data(venue, name):
    before = venue.files_of(name)
    venue.start_old(name)
    assert venue.wait_for_exit(name) == 1 and "upgrade it" in venue.log(name).splitlines()[-1]
    assert venue.files_of(name) == before


def check_nothing_is_lost(venue):
    sender, sent, seen = venue.end_load()
    venue.stop(GATEWAY)
    assert len({each.state_hash for each in venue.wait_until_caught_up()}) == 1
    venue.said("snapshot", "take")
    venue.stop(*reversed(venue.wait_until_paired()))
    refuse_upgraded_data(venue, "a")  # which now has a snapshot of the new format
    for name in venue.nodes:
        run("journal", "verify", venue.folder / name)
        run("snapshot", "verify", venue.folder / name)
        run("replay", venue.folder / name, "--verify")

    matcher, journaled, events = Matcher(), [], []
    for frame in Cursor(DataFolder(venue.folder / "a").journal):
        journaled.append(join_commands([frame.commands]))
        events.append(matcher.apply(frame.commands, frame.time).copy())
    journaled, events = join_commands(journaled), join_events(events)
    first = int(seen["seq"][0])
    ran = journaled[(journaled["sender"] == sender) & (journaled["action"] == Action.NEW)]
    ran = ran[-len(sent) :]  # the sender's number may have had earlier holders
    assert ran["request"].tolist() == ran["id"].tolist() == sent["id"].tolist()
    owed = Entitlements({0: Access.TRADE}, False, sender, first - 1, is_old_client=True)
    expected = owed.select(events[events["seq"] <= seen["seq"][-1]], first - 1)
    assert seen.tobytes() == expected.tobytes()
    assert {EventKind.BUSTED, EventKind.DELISTED} <= set(events["kind"]) - set(seen["kind"])
