"""Revoked keys and the peer secret on running hosts, each with key files of its own."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.command_line import run_here
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User
from tests.ops.pairs import LONG_TIMEOUTS, connect, keep_only_a, kinds, start_pair
from twinbook.ops.doctor.secrets import check_keys
from twinbook.ops.doctor.target import Target
from twinbook.ops.settings.key_files import id_in
from twinbook.ops.settings.venue import load_venue
from twinbook.replication.transport.driver import Driver
from twinbook.replication.transport.environment import Service
from twinbook.replication.transport.handshake import (
    Authority,
    ClientHandshake,
    Credential,
    Refusal,
)


def give_host(scratch, name):
    """Give a process its own settings, keys and data folder, and return where they are."""
    host = scratch.folder.parent / f"host-{name}"
    shutil.copytree(scratch.folder / "secrets", host / "secrets")
    shutil.copy(scratch.folder / "keys.json", host)
    witness = scratch.venue.settings.witness.path
    (host / witness.name).symlink_to(witness)
    witness.mkdir(exist_ok=True)
    scratch.node_configs[name] = shutil.copy(scratch.config, host)
    return host


def key(host, *words, status=0):
    return run_here("key", *words, "-c", host, status=status)


def doctor(host, name):
    return "\n".join(f"{each.text} {each.advice}" for each in check_keys(Target(host, [name])))


def admits(scratch, address, credential):
    driver = Driver({"": address}, None)
    link = driver.env.dial("", Service.CLIENTS)
    handshake = ClientHandshake(driver.env, link, None, [credential])
    try:
        scratch.wait(lambda: driver.turn() or handshake.step(), "the handshake")
    except Refusal:
        return False
    finally:
        driver.reactor.close()
    return True


def lets_in(scratch, node, secret):
    address = scratch.venue.settings.node(node).clients
    return admits(scratch, address, Credential(Authority.ACCOUNT, "trader", secret))


def restart(scratch, name):
    scratch.kill(name)
    scratch.start(name)
    scratch.wait_for_status(name, lambda node: node.role != "down", "to be up")


def test_a_node_refuses_a_revoked_key_that_an_older_file_lists(scratch, tmp_path):
    keep_only_a(scratch)
    scratch.start("a")
    folder, leaked = scratch.folder, scratch.venue.key_of("trader")
    older = (folder / "keys.json").read_bytes()
    with connect(scratch) as client:
        key(folder, "revoke", id_in(folder / "secrets/trader.key"))
        with pytest.raises(Refusal, match="revoked"):
            client.events(60)
    (folder / "keys.revoked.json").unlink()
    (folder / "keys.json").write_bytes(older)
    assert not lets_in(scratch, "a", leaked)
    assert "keys.json is out of date" in scratch.log("a")

    run_here("backup", folder / "a", tmp_path / "backup")
    scratch.kill("a")
    shutil.rmtree(folder / "a")
    (tmp_path / "backup").rename(folder / "a")
    restart(scratch, "a")
    assert not lets_in(scratch, "a", leaked)

    elsewhere = give_host(scratch, "admin")  # which has only the running node to ask
    assert "twinbook key sync" in doctor(elsewhere, "a")
    key(elsewhere, "add", "trader")
    assert (elsewhere / "secrets/trader.key").read_text().strip() != leaked
    assert "records 1 as revoked" in key(folder, "sync").stdout
    assert "key sync" not in doctor(folder, "a")


def test_hosts_that_are_restored_whole_learn_revocations_from_the_venue(tmp_path):
    with GatewayVenue(tmp_path / "venue") as scratch:
        scratch.edit("", LONG_TIMEOUTS)
        a, b, front = (give_host(scratch, name) for name in ("a", "b", GATEWAY))
        scratch.start_all()
        user = User(scratch)
        scratch.wait(lambda: user.call("GET", "/v1/orders").status_code == 200, "the gateway")
        key(b, "revoke", id_in(b / "secrets/trader.key"))
        scratch.wait(lambda: not lets_in(scratch, "a", user.key), "the primary to learn")
        scratch.wait(lambda: user.call("GET", "/v1/orders").status_code == 401, "it to learn")

        scratch.kill("b", GATEWAY)
        shutil.copy(a / "keys.json", b)
        for record in (
            b / "keys.revoked.json",
            b / "b/revoked.json",
            front / "gateway/revoked.json",
        ):
            record.unlink()
        scratch.start("b")
        scratch.start_gateway()
        assert user.call("GET", "/v1/orders").status_code == 401
        scratch.wait_until_paired()
        scratch.wait(lambda: not lets_in(scratch, "b", user.key), "the standby to learn")
        assert User(scratch, "other").orders() == {}


@contextmanager
def trading(scratch):
    """Send orders throughout the block. Each must be accepted."""
    stop = threading.Event()

    def trade():
        with connect(scratch) as client:
            while not stop.is_set():
                assert kinds(client.submit(1, "buy", 1, 1)) == ["accepted"]
                client.cancel(1)

    with ThreadPoolExecutor(1) as pool:
        orders = pool.submit(trade)
        try:
            scratch.wait_for_status("a", lambda a: a.resting_orders, "to trade")
            yield
        finally:
            stop.set()
        orders.result()


def test_the_peer_secret_changes_under_trading_and_the_old_one_stops_working(scratch):
    scratch.edit("", LONG_TIMEOUTS)
    a, b = give_host(scratch, "a"), give_host(scratch, "b")
    start_pair(scratch, "")
    old = (a / "secrets/peer.key").read_text().strip()
    alone = scratch.times_alone()
    with trading(scratch):
        assert "begin one with" in key(a, "roll-peer", "--finish", status=2).stderr
        key(a, "roll-peer")
        assert "b lacks the new secret" in key(a, "roll-peer", "--finish", status=2).stderr
        assert "is unfinished" in doctor(a, "a")
        shutil.copy(a / "secrets/peer.next", b / "secrets")
        for host in (a, b):
            key(host, "roll-peer", "--finish")
        assert scratch.times_alone() == alone
        for node in load_venue(a).nodes:
            for port in (node.replication, node.heartbeat):
                assert not admits(scratch, port, Credential(Authority.PEER, "", old))

        (b / "secrets/peer.key").write_text(old)
        restart(scratch, "b")
        scratch.wait(lambda: "peer.key is revoked; copy" in scratch.log("b"), "b to say why")
        assert "share no peer secret" in doctor(a, "a")
        shutil.copy(a / "secrets/peer.key", b / "secrets")
        assert scratch.wait_until_paired() == ("a", "b")
    assert len({each.state_hash for each in scratch.wait_until_caught_up()}) == 1


@pytest.mark.parametrize("a_has", ["peer.key", "peer.next"])
def test_a_node_in_the_middle_of_a_change_pairs_with_one_that_has_either_secret(scratch, a_has):
    scratch.edit("", LONG_TIMEOUTS)
    a, b = give_host(scratch, "a"), give_host(scratch, "b")
    key(b, "roll-peer")
    shutil.copy(b / "secrets" / a_has, a / "secrets/peer.key")
    start_pair(scratch, "")
    assert "turned away" not in scratch.log("a") + scratch.log("b")
