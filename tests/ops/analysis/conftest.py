"""The journals that these tests share."""

import pytest

import twinbook
from tests.engine.spread_flow import SpreadFlow
from tests.journal.journals import Recorder, open_journal
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.commands import begin_epoch
from twinbook.engine.records import EventKind
from twinbook.journal import frames
from twinbook.snapshot.data_folder import DataFolder


@pytest.fixture(scope="session")
def node(tmp_path_factory):
    """Orders of every kind, a bust and a second listing, and then flow around two snapshots."""
    node = Recorder(tmp_path_factory.mktemp("node"), 2**13)
    catalog = node.machine.matcher.catalog
    node.order("new", "ask", "sell", 20, "10.00", display_qty=8)
    node.order("new", 7, "buy", 3, "10.05", account="bob", tif="ioc", stp="cancel_both")
    trade = node.events[-1][1:]
    assert trade["kind"].tolist() == [EventKind.TEXT, EventKind.TRADE]
    node.run(life_cycle.bust(catalog, trade))
    node.order("new", "money", "buy", type="market", quote_qty="35.5", account="bob")
    node.order("new", "least", "buy", 4, "10.00", min_qty=3, account="bob")
    node.order("new", "stop", "sell", 2, type="trailing_stop", trail="0.75", account="bob")
    node.order("modify", "ask", total_qty=15)
    expires = node.machine.matcher.time + 3 * 10**9 // 2
    node.order("new", "brief", "buy", 1, "9.00", tif="gtd", expires=expires, post_only=True)
    node.order("new", "off", "buy", 1, "9.00001")
    node.order("new", "b1", "sell", 5, "7.25", symbol="BOLT")
    node.run(life_cycle.delist(catalog, "BOLT"))
    node.run(commands.list_instrument(2, Instrument.of("BOLT", "0.001", "0.5")))
    node.order("new", "b2", "buy", "1.5", "7.001", symbol="BOLT")
    for seed in range(2):
        node.trade(200, seed=seed)
        node.snapshot()
    node.trade(100)
    return node


@pytest.fixture(scope="session")
def journal(node):
    return twinbook.open_journal(node.path)


@pytest.fixture(scope="session", params=range(6))
def mixed(request, tmp_path_factory):
    """A journal of seeded flow that mixes every rule."""
    folder, flow = DataFolder(tmp_path_factory.mktemp("mixed")), SpreadFlow(request.param)
    writer, matcher = open_journal(folder.journal, 2**20), Matcher()
    for turn in range(40):
        batch = flow.batch(25) if turn else join_commands([begin_epoch(1), flow.opening()])
        writer.append(frames.sequence(writer.tip, 1, flow.time, [batch]))
        flow.observe(matcher.apply(batch, flow.time), matcher.catalog)
    return twinbook.open_journal(folder.path)
