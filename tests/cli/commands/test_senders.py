"""Senders whose clients have gone: they lapse, and the operator can list and drop any."""

import pytest

from tests.command_line import run
from tests.ops.pairs import add_account, connect, kinds, start_pair
from twinbook.replication.transport.handshake import Refusal


def crash(client):
    """End a client's connections with no goodbye. Its next call connects again."""
    session = client._session
    for connection in session._connections:
        session._drop(connection, "crashed")
    client._driver.turn(0)


def admin(scratch, *arguments, **options):
    return run("admin", *arguments, "-c", scratch.config, **options)


def listed(scratch):
    return {each.number: each for each in scratch.venue.senders()}


def resting(scratch):
    return scratch.venue.primary().resting_orders


def test_an_unnamed_sender_lapses_and_its_number_serves_another(scratch):
    scratch.edit("", "[limits]\nsender_lapse_s = 2")
    start_pair(scratch)
    with connect(scratch) as idle, connect(scratch) as plain, connect(scratch, sender="x") as named:
        guarded = connect(scratch, cancel_on_disconnect_s=3600)
        for id, client in enumerate((plain, named, guarded)):
            client.submit(id, "buy", 1, 1)
            crash(client)
        scratch.wait(lambda: listed(scratch).keys() == {idle.sender, named.sender}, "two to lapse")
        scratch.wait(lambda: resting(scratch) == 2, "the guarded order to be cancelled")

        with connect(scratch) as first, connect(scratch) as second:
            assert {first.sender, second.sender} == {plain.sender, guarded.sender}
            assert first.last_request == second.last_request == 0
            for client in (plain, guarded):
                with pytest.raises(Refusal, match="its sender has lapsed"):
                    client.submit(9, "buy", 1, 1)
                client.close()
            assert kinds(first.submit(9, "buy", 1, 1)) == ["accepted"]
        assert kinds(named.cancel(1)) == kinds(idle.cancel(0)) == ["cancelled"]

        crash(idle)  # a new primary takes up the count
        scratch.venue.promote("b")
        scratch.wait(lambda: listed(scratch).keys() == {named.sender}, "the last to lapse")
    assert len({each.state_hash for each in scratch.wait_until_caught_up()}) == 1


def test_the_operator_lists_and_drops_any_sender(scratch):
    add_account(scratch, "other")
    start_pair(scratch)
    assert admin(scratch, "senders").rows == []
    for account in ("trader", "other"):
        with connect(scratch, account, sender="=desk") as named:
            named.submit(1, "buy", 1, 1)
    with connect(scratch, cancel_on_disconnect_s=60) as live, connect(scratch) as gone:
        live.submit(2, "buy", 1, 1)
        crash(gone)
        scratch.wait(lambda: not listed(scratch)[gone.sender].connected, "the hang-up")
        columns = "sender account last_request connected cancel_after_ms"
        assert admin(scratch, "senders").cells(columns) == [
            "1 trader 1 false",
            "2 other 1 false",
            "3 trader 1 true 60000",
            "4 trader 0 false",
        ]
        for arguments, message in (
            ([], "or else --abandoned"),
            (["4", "5"], "no sender '5'"),
            (["=desk"], "give --account"),
        ):
            assert message in admin(scratch, "drop-sender", *arguments, status=2).stderr
        assert "cut off" in admin(scratch, "drop-sender", "3", input="n\n", status=1).stderr
        assert len(listed(scratch)) == 4

        assert admin(scratch, "drop-sender", "--abandoned").stdout == "Dropped 1 sender.\n"
        dropped = admin(scratch, "drop-sender", "3", "=desk", "--account", "trader", "--yes")
        assert dropped.stdout == "Dropped 2 senders.\n" and resting(scratch) == 2
        with pytest.raises(Refusal, match="dropped this client's sender"):
            live.submit(3, "buy", 1, 1)
    scratch.kill("a")
    scratch.wait_for_status("b", lambda status: status.taking_orders, "to lead")
    assert list(listed(scratch)) == [2]
    with connect(scratch, sender="=desk") as again:
        assert again.last_request == 0
    assert "is already on version 2" in admin(scratch, "upgrade").stdout
