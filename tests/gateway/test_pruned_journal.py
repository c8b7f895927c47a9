"""A gateway on a host of its own, whose place in the journal retention has deleted."""

import re
import signal

import pytest

from tests.gateway.fix.peers import trader_of
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, closing_code, flood
from twinbook.gateway.client.admin import ask
from twinbook.journal.segments import list_segments
from twinbook.ops.settings.reader import read_key
from twinbook.ops.venue import Venue
from twinbook.replication.access.keys import KeyRole
from twinbook.replication.messages.admin import EARLIEST, AskSnapshotItem, SnapshotItem
from twinbook.replication.transport.handshake import Refusal
from twinbook.snapshot.data_folder import DataFolder

BUY, SELL = 1, 2
RETENTION = "[journal]\nsegment_bytes = 1048576\nkeep_segments = 1\n[snapshots]\nkeep = 1"
NEW = "new"


def move_gateways_away(scratch, *names):
    """Give them settings in which the nodes' folders are empty."""
    text = re.sub(r'data = "(p\d-[ab])"', r'data = "far/\1"', scratch.config.read_text())
    assert "far/" in text
    (config := scratch.folder / "far.toml").write_text(text)
    scratch.node_configs |= dict.fromkeys(names, config)


def prune(scratch, pair, symbol):
    """Have the primary delete its journal beyond the present."""
    venue = Venue(pair)
    primary = venue.primary()
    for _ in range(2):
        flood(scratch, "other", 18_000, tif="ioc", symbol=symbol)
        venue.take_snapshot()
    journal = DataFolder(pair.node(primary.name).data).journal
    assert list_segments(journal)[0] > primary.seq


@pytest.mark.slow
def test_it_goes_on_from_the_primarys_snapshot_and_says_what_was_missed(tmp_path):
    with GatewayVenue(tmp_path, partitions=2) as scratch:
        scratch.edit("", RETENTION)
        entry = f'name = "{NEW}"\ndata = "{NEW}"\nhttp = "127.0.0.1:{scratch.port + 15}"'
        scratch.edit("", f"[[gateways]]\n{entry}")
        move_gateways_away(scratch, GATEWAY, NEW)
        _, copy_key = scratch.new_key("trader", KeyRole.DROP_COPY)
        scratch.start_all()
        web = User(scratch).wait_for_health()
        with trader_of(scratch) as fix, trader_of(scratch, key=copy_key) as copy:
            fix.log_on()
            copy.log_on()
            for name, price in (("filled", 10), ("part", 11), ("untouched", 12)):
                fix.order(name, SELL, 5, price, symbol="DEMO2")
                fix.expect("150=0")
                copy.expect("150=0")
            keyed = web.post("keyed", price="2", symbol="DEMO1", once="keyed")
            copy.expect("11=keyed")
            scratch.signal(GATEWAY, signal.SIGTERM)
            assert scratch.wait_for_exit(GATEWAY) == 0

            with scratch.venue.connect(["other", "trader"]) as client:
                client.submit(1, "buy", "11", 7, symbol="DEMO2")
                client.submit("native", "buy", "3", 4, symbol="DEMO2", account="trader")
                client.submit(2, "sell", "3", 1, symbol="DEMO2")
            for pair, symbol in zip(
                scratch.venue.settings.partitions, ("DEMO1", "DEMO2"), strict=True
            ):
                prune(scratch, pair, symbol)
            scratch.kill(*scratch.nodes)  # or they would still have the events in memory
            scratch.start(*scratch.nodes, NEW)
            scratch.start_gateway()

            fix.log_on()
            assert "estimate" in fix.expect("11=part|150=D|39=1|14=2|151=3|6=11.00")[58]
            assert "may lack fills" in fix.expect("11=filled|150=3|39=3|151=0")[58]
            fix.expect_nothing()
            copy.log_on()
            told = [copy.receive() for _ in range(5)]
            assert [each[148] for each in told if each[35] == "B"] == ["history_gone"] * 2
            totals = {each[11]: each[14] for each in told if each[35] == "8"}
            assert totals == {"part": "2", "native": "1", "filled": "0"}

            for user in (web, User(scratch, gateway=NEW)):
                orders = user.wait_for_health().orders()
                leaves = {id: each["leaves"] for id, each in orders.items()}
                assert leaves == {"keyed": "1", "part": "3", "untouched": "5", "native": "3"}
                scratch.wait(lambda user=user: user.call("GET", "/v1/book/DEMO2").ok, "the book")
                assert user.get("/v1/book/DEMO2")["asks"] == [["11.00", "3", 1], ["12.00", "5", 1]]
                with user.stream("?after=0") as stream:
                    assert closing_code(stream) == 4410
            again = web.post("keyed", price="2", symbol="DEMO1", once="keyed")
            assert again.text == keyed.text or again.json()["error"] == "history_gone"
            User(scratch, "other").post("last", price="11", qty="3", symbol="DEMO2")
            fix.expect("11=part|150=F|39=2|14=5|6=11.00")


def test_only_the_primary_sends_a_snapshots_items_and_only_of_a_snapshot_that_it_has(tmp_path):
    def item(node, seq, key):
        address, secret = settings.node(node).clients, read_key(settings.operator_key_file)
        request = AskSnapshotItem(seq, key)
        return ask(address, None, settings.id.bytes, secret, request, SnapshotItem, 30)

    with GatewayVenue(tmp_path) as scratch:
        settings = scratch.venue.settings
        scratch.start("a", "b")
        primary, standby = scratch.wait_until_paired()
        seq, _ = scratch.venue.take_snapshot()
        header = item(primary, EARLIEST, b"header")
        assert header.seq == seq and header.data and not item(primary, seq, b"other").data
        for *request, cause in [
            (standby, seq, b"header", "not the primary"),
            (primary, seq + 1, b"header", "no sound snapshot"),
            (primary, seq, b"", "1 to 64 bytes"),
        ]:
            with pytest.raises(Refusal, match=cause):
                item(*request)
        (DataFolder(tmp_path / primary).snapshots.folder(seq) / "data.mdb").write_bytes(b"damage")
        with pytest.raises(Refusal, match="no sound snapshot"):
            item(primary, EARLIEST, b"header")
