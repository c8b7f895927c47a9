"""The two gates, on real processes."""

import pytest

from tests.command_line import run
from tests.ops import faulty
from tests.ops.pairs import HALTING, connect, kinds, start_pair
from twinbook import Unavailable
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action


def send_order(client, order_id):
    client.send(order_command(client.catalog, Action.NEW, order_id, side="buy", price=5, qty=1))


def test_each_gate_holds_until_the_standby_has_done_its_part(scratch):
    start_pair(scratch, command=faulty.COMMAND)
    with connect(scratch) as client:
        before = client.seq
        (scratch.folder / "b.hold-sync").touch()
        send_order(client, 1)
        scratch.wait_for_status("b", lambda b: b.journal_seq > before, "to hold the frame")
        primary = scratch.wait_for_status("a", lambda a: a.synced_seq > before, "to sync")
        assert primary.seq == scratch.venue.status("a").seq == before, "the input gate is shut"
        assert client.events() == []

        (scratch.folder / "b.hold-matcher").touch()
        send_order(client, 2)
        (scratch.folder / "b.hold-sync").unlink()
        scratch.wait_for_status("a", lambda a: a.seq == before + 2, "to match")
        assert [event.id for event in client.events(60)] == [1]
        assert scratch.venue.status("a").released_seq == before + 1, "the output gate is shut"
        assert client.events() == []

        (scratch.folder / "b.hold-matcher").unlink()
        assert [event.id for event in client.events(60)] == [2]


@pytest.mark.parametrize("wrong", ["a", "b"])
def test_altered_events_stop_the_venue_before_a_client_sees_any(scratch, wrong):
    start_pair(scratch, command=faulty.COMMAND)
    with connect(scratch) as client:
        assert kinds(client.submit(1, "sell", 5, 3)) == ["accepted"]
        (scratch.folder / f"{wrong}.alter-events").touch()
        send_order(client, 2)
        for name in "ab":
            scratch.wait_for_status(name, lambda node: node.role == "halted", "to halt")
            assert "the nodes' events differ" in scratch.log(name)
        assert client.events() == []
        with pytest.raises(Unavailable, match="events differed"):
            connect(scratch, timeout_s=2)

        (scratch.folder / f"{wrong}.alter-events").unlink()
        right = "b" if wrong == "a" else "a"
        run("promote", right, "-c", scratch.config, "--force", "--yes")
        assert [(event.event, event.qty) for event in client.events(60)] == [
            ("accepted", 1),
            ("trade", 1),
        ]
    assert scratch.wait_until_paired() == (right, wrong)
    assert len({node.state_hash for node in scratch.wait_until_caught_up()}) == 1


def test_the_primary_halts_without_its_standby_and_says_so(scratch):
    start_pair(scratch, HALTING)
    with connect(scratch) as client:
        scratch.kill("b")
        send_order(client, 1)
        scratch.wait_for_status("a", lambda a: "halted" in a.note, "to halt")
        assert "trading is halted until the standby is back" in scratch.log("a")
        assert client.events() == []
        scratch.start("b")
        assert kinds(client.events(60)) == ["accepted"]
