"""Cancel on disconnect."""

import signal

import pytest

from tests.gateway.fix.peers import FixVenue, Trader, trader_of
from tests.gateway.gateways import GATEWAY
from twinbook.engine.records import Action, EventKind
from twinbook.gateway.fix.orders import disconnects
from twinbook.ops.settings.key_files import add_key, revoke_key
from twinbook.ops.settings.reader import read_key
from twinbook.replication.access.keys import KeyRole

BUY = 1
ASKS = "8013=Y|"


@pytest.fixture
def rig(two_partitions):
    return two_partitions


def ended(rig):
    return [int((each.history["kind"] == EventKind.CANCELLED).sum()) for each in rig.pairs]


def test_it_cancels_the_orders_of_that_session_alone(rig):
    fix, stays = rig.client(more=["fund"], logon=ASKS), rig.client(name="desk")
    copy = rig.client(role=KeyRole.DROP_COPY)
    rig.pairs[0].order("native", "buy", 9, 1, account="trader")
    stays.order("a", "A", BUY, 1, 9)
    fix.order("a", "A", BUY, 1, 9)
    fix.order("b", "B", BUY, 1, 9, "1=fund|")
    fix.expect("150=0", "150=0")
    copy.expect(*["150=0"] * 3)
    fix.order("unanswered", "A", BUY, 1, 9)
    fix.order("native", "A", BUY, 1, 9)  # which is rejected, so no cancel may go for its id
    fix.send("5", "")
    stays.hang_up()
    copy.expect("150=0", "150=8", "150=4|11=a|58=disconnected", "150=4|11=unanswered")
    assert ended(rig) == [2, 1]


def test_a_second_connection_that_is_refused_changes_nothing(rig):
    fix = rig.client(logon=ASKS)
    fix.order("a", "A", BUY, 1, 9)
    rig.client(logon="8013=N|")
    fix.expect("150=0")
    fix.hang_up()
    fix.log_on()
    fix.expect("11=a|41=|150=4|39=4|58=disconnected")


@pytest.mark.parametrize("turns", range(6))
def test_a_crash_at_any_point_cancels_each_order_once_and_spares_later_ones(
    rig, monkeypatch, turns
):
    monkeypatch.setattr(disconnects, "ORDERS_PER_TURN", 2)
    fix = rig.client(logon=ASKS)
    for number in range(7):
        fix.order(number, "A", BUY, 1, 9)
    fix.expect(*["150=0"] * 7)
    fix.logon = fix.logon.replace(ASKS, "")
    rig.crash()
    fix.order("later", "B", BUY, 1, 9)
    fix.order("also", "A", BUY, 1, 9)
    for _ in range(1 + turns):
        rig.turn()
    rig.crash()
    rig.run_until_idle()
    assert [each[11] for each in fix.inbox if each[150] == "4"] == list("0123456")
    assert ended(rig) == [7, 0] and rig.pairs[0].last_request == 8 + 7
    assert not rig.store.disconnects(0)


def test_after_a_restart_it_spares_an_order_that_has_taken_an_ended_order_s_id(rig):
    fix, pair = rig.client(logon=ASKS), rig.pairs[0]
    fix.order("a", "A", BUY, 1, 9)
    fix.expect("150=0")
    pair.order("filler", "buy", 1, 1)
    pair.order("a", action=Action.CANCEL, account="trader")
    pair.order("a", "buy", 8, 1, account="trader")
    pair.piece_size = 2
    rig.crash()
    fix.expect("150=4|58=requested")
    assert ended(rig) == [1, 0]


def test_a_real_gateway_cancels_after_a_hang_up_a_revocation_a_stop_and_a_crash(tmp_path):
    def enter(client, name, more=""):
        client.log_on(reset=True)
        client.order(name, BUY, 1, 1, f"59=1|{more}")
        while client.receive()[11] != name:
            pass
        assert len(watcher.orders()) == 2

    def expect_cancel():
        scratch.wait(lambda: [each.id for each in watcher.orders()] == ["native"], "the cancel")

    with FixVenue(tmp_path) as scratch, trader_of(scratch) as fix:
        scratch.set_gateway("fix_cancel_on_disconnect = true")
        settings = scratch.venue.settings
        key, path = add_key(settings, "trader", more_accounts=["other"])
        scratch.start_all()
        with scratch.venue.connect(["trader", "other"]) as watcher:
            watcher.submit("native", "buy", "1", 1)
            enter(fix, "hung-up")
            fix.close()
            expect_cancel()

            with Trader(fix.address, "hub", read_key(path)) as hub:
                enter(hub, "revoked", "1=other|")
                revoke_key(settings, key.id)
                hub.expect("35=5|58=The key has been revoked")
            expect_cancel()

            enter(fix, "stopped")
            scratch.signal(GATEWAY, signal.SIGTERM)
            fix.expect("35=5")
            assert scratch.wait_for_exit(GATEWAY) == 0
            assert len(watcher.orders()) == 1

            scratch.start_gateway()
            enter(fix, "crashed")
            scratch.kill(GATEWAY)
            scratch.start_gateway()
            expect_cancel()
            fix.log_on(reset=True)
            fix.expect("11=crashed|150=4|58=disconnected")
