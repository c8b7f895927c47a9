"""Hosts that are given by name, while the names move, fail to resolve, or hang."""

import asyncio
import shutil
import socket
import threading
from contextlib import ExitStack, closing

import psutil
import pytest

import twinbook
from tests import name_service
from tests.command_line import run_here
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User
from tests.name_service import COMMAND, HANGS, set_names
from tests.ops.pairs import LONG_TIMEOUTS, connect
from twinbook.engine.errors import TwinbookError, Unavailable
from twinbook.ops.drill import etcd
from twinbook.ops.harness.scratch_venue import reserve_ports, wait_for
from twinbook.replication.transport import resolver
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.link import Link
from twinbook.replication.transport.reactor import Reactor, listening_socket

ONE, TWO, THREE = "127.0.0.2", "127.0.0.3", "127.0.0.4"


@pytest.fixture(autouse=True)
def _stand_in(tmp_path, monkeypatch):
    monkeypatch.setenv(name_service.VARIABLE, str(tmp_path / "names.json"))
    monkeypatch.setattr(socket, "getaddrinfo", name_service.getaddrinfo)
    resolver.resolution_of.cache_clear()
    set_names()
    yield
    set_names()
    wait_for(lambda: not lookups(), "the lookups to end")


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def address(cleanup):
    return Address("a.test", reserve_ports(cleanup))


@pytest.fixture
def reactor(cleanup):
    return cleanup.enter_context(closing(Reactor()))


@pytest.fixture
def scratch(tmp_path):
    """A venue whose nodes are at a.test and b.test."""
    if not shutil.which("etcd"):
        pytest.skip("etcd is not installed")
    with GatewayVenue(tmp_path / "venue") as venue:
        etcd.serve(venue)
        venue.edit("durability =", "allow_plaintext = true\ndurability =")
        venue.edit("", LONG_TIMEOUTS)
        for name, first in (("a", venue.port), ("b", venue.port + 5)):
            for port in range(first, first + 3):
                venue.edit(f"127.0.0.1:{port}", f"{name}.test:{port}")
        yield venue
    for log in sorted(venue.folder.glob("*.log")):
        print(f"--- {log.name}\n{log.read_text()[-3000:]}")


def lookups():
    return [each for each in threading.enumerate() if each.name == "resolver"]


def dial(reactor, address):
    """Return a link once it has connected and sent a byte, or else has hung up."""
    link = Link()
    link.put(b"x")
    reactor.dial(address, link)
    wait_for(lambda: reactor.poll(0.01) or not link.backlog, "the dial to end", timeout_s=20)
    return link


def listen(cleanup, host, port, backlog=8):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    server = socket.create_server((host, port), family=family, backlog=backlog)
    server.settimeout(20)
    return cleanup.enter_context(server)


def peers_of(scratch, name):
    return {each.raddr for each in psutil.Process(scratch.processes[name].pid).net_connections()}


def is_served(scratch, order):
    return order in User(scratch).call("GET", "/v1/orders").text


def was_reached(server):
    with server.accept()[0] as stream:
        return stream.recv(1) == b"x"


@pytest.mark.parametrize("last", [THREE, "::1"])
def test_a_refusing_and_a_silent_address_are_passed_over(cleanup, reactor, address, last):
    listen(cleanup, TWO, address.port, backlog=0)
    cleanup.enter_context(socket.create_connection((TWO, address.port)))  # it now ignores callers
    try:
        server = listen(cleanup, last, address.port)
    except OSError:
        pytest.skip(f"this host has no {last}")
    set_names(a=[ONE, TWO, last])
    assert not dial(reactor, address).hung_up and was_reached(server)


def test_an_address_that_accepts_does_not_hide_the_next_for_ever(cleanup, reactor, address):
    servers = [listen(cleanup, host, address.port) for host in (ONE, TWO)]
    set_names(a=[ONE, TWO])
    for server in servers:
        assert not dial(reactor, address).hung_up and was_reached(server)


@pytest.mark.parametrize("outage", [{}, {"a": HANGS}])
def test_the_last_addresses_serve_while_the_name_service_is_down(
    cleanup, reactor, address, monkeypatch, outage
):
    monkeypatch.setattr(resolver, "FRESH_S", 0)
    server = listen(cleanup, ONE, address.port)
    for names in ({"a": [ONE]}, outage, outage):
        set_names(**names)
        assert not dial(reactor, address).hung_up and was_reached(server)
    assert len(lookups()) <= 1


def test_a_malformed_name_is_an_error_like_any_other(reactor):
    assert "cannot resolve a..test: It is not" in dial(reactor, Address("a..test", 1)).cause
    with pytest.raises(TwinbookError, match=r"cannot listen on a\.\.test:1: .*correct the name"):
        listening_socket(Address("a..test", 1))


def test_a_listener_takes_the_address_that_is_its_own(address):
    set_names(a=["192.0.2.1", ONE])
    with listening_socket(address) as server:
        assert server.getsockname() == (ONE, address.port)


def test_everything_finds_a_host_that_is_replaced_under_its_name(scratch):
    set_names(a=[ONE], b=[TWO])
    scratch.start("a", "b", GATEWAY, command=COMMAND)
    assert scratch.wait_until_paired() == ("a", "b")
    scratch.wait_for_gateway()
    with connect(scratch) as client:
        client.submit("before", "buy", 1, 1)
        scratch.kill("a")
        scratch.wait_for_status("b", lambda now: now.taking_orders, "to take over")
        set_names(a=[THREE], b=[TWO])
        scratch.start("a", command=COMMAND)
        assert scratch.wait_until_paired() == ("b", "a")
        heartbeats = scratch.venue.settings.node("a").heartbeat.port
        scratch.wait(lambda: (THREE, heartbeats) in peers_of(scratch, "b"), "b's heartbeats")
        scratch.kill("b")
        assert client.submit("after", "buy", 1, 1)[0].event == "accepted"
    scratch.wait(lambda: is_served(scratch, "after"), "the gateway to follow")
    assert f"a.test now resolves to {THREE}" in scratch.log("b")


@pytest.mark.parametrize(("b", "cause"), [([], "Name or service"), (HANGS, "The name service")])
def test_a_name_that_fails_from_the_start_is_named_and_stops_nothing(scratch, b, cause):
    failure = f"cannot resolve b.test: {cause}"
    set_names(a=[ONE], b=b)
    scratch.edit("[failover]", "[failover]\nstartup_wait_ms = 100")
    scratch.start("a", GATEWAY, command=COMMAND)

    async def trade():
        async with twinbook.connect_async(scratch.config, timeout_s=120) as client:
            return await client.submit("asyncio", "buy", 1, 1)

    assert asyncio.run(trade())[0].event == "accepted"
    scratch.wait_for_gateway()
    scratch.wait(lambda: is_served(scratch, "asyncio"), "the gateway to follow")
    scratch.wait(lambda: all(failure in scratch.log(each) for each in ("a", GATEWAY)), "the logs")
    assert failure in run_here("doctor", "-c", scratch.config, status=1).stdout
    assert failure in scratch.venue.status("b").note
    with pytest.raises(Unavailable, match=failure):
        twinbook.Client([f"b.test:{scratch.port}"], {"trader": scratch.key()}, timeout_s=0.2)
