"""What a node lets a read-only key do."""

import json

import pytest

from tests.command_line import run
from tests.ops.pairs import connect, keep_only_a
from twinbook.engine.model import commands
from twinbook.gateway.client.admin import ask
from twinbook.ops.settings.key_files import id_in
from twinbook.replication.messages import admin
from twinbook.replication.messages.keys import AskKeys
from twinbook.replication.transport.handshake import Authority, Credential, Refusal

FORBIDDEN = [
    admin.AskStatus(in_full=True),
    admin.AskSnapshot(),
    admin.AskSnapshotItem(admin.EARLIEST, b"header"),
    admin.Promote(force=True),
    admin.AcceptClock(),
    admin.Upgrade(alone=True),
    admin.AskSenders(0),
    admin.DropSenders([]),
    AskKeys(0),
]


def test_a_read_only_key_watches_and_changes_nothing(scratch):
    keep_only_a(scratch)
    settings, config = scratch.venue.settings, ("-c", scratch.config)
    add = ("key", "add", "--role", "read-only", *config)
    assert "nor has a read-only key" in run(*add, "trader", status=2).stderr
    file = settings.secrets / "console.read-only"
    assert str(file) in run(*add).stdout
    assert f"{id_in(file)}  read-only" in run("key", "list", *config).stdout
    assert "read-only" not in {
        each["role"] for each in json.loads(settings.keys.read_text())["keys"]
    }
    key = file.read_text().strip()
    scratch.start("a")

    def request(message, kind):
        return ask(settings.node("a").clients, None, settings.id.bytes, key, message, kind, 60)

    def watch(**options):
        return scratch.venue.connect([], read_only_key=key, timeout_s=120, **options)

    with connect(scratch) as trader, watch() as watcher:
        trader.submit(1, "buy", 10, 1)
        assert [order.account for order in watcher.orders()] == ["trader"]
        seq = request(admin.AskStatus(in_full=False), admin.Status).seq
        for message in FORBIDDEN:
            with pytest.raises(Refusal, match="a read-only key may"):
                request(message, admin.Done)
        with pytest.raises(Refusal, match="cannot take up a named sender"):
            watch(sender="gateway")
        with pytest.raises(ValueError, match="cannot send commands"):
            watcher.cancel(1, account="trader")
        watcher._session.submit(commands.tick())
        with pytest.raises(Refusal, match="cannot send commands"):
            watcher.wait()
        assert request(admin.AskVitals(0), admin.Vitals).status.journal_seq == seq
        trader._session.add_credential(Credential(Authority.OPERATOR, "", key))
        with pytest.raises(Refusal, match="only key of its connection"):
            trader.cancel(1)

    with watch() as watcher:
        run("key", "revoke", id_in(file), *config)
        with pytest.raises(Refusal, match="revoked"):
            while True:
                watcher.receive(60)
