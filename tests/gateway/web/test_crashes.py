"""Failovers, crashes of the gateway and outages, all over TLS."""

import itertools
import shutil
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import requests
import trustme

from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, events_until, message, told, until_closed

SECOND = """
[[gateways]]
name = "second"
data = "second"
http = "127.0.0.1:{}"
"""


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    with GatewayVenue(folder := tmp_path_factory.mktemp("crashes")) as scratch:
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        issued = authority.issue_cert("127.0.0.1")
        issued.private_key_and_cert_chain_pem.write_to_path(folder / "host.pem")
        scratch.edit("", '[tls]\nca_file = "ca.pem"\ncert_file = "host.pem"\nkey_file = "host.pem"')
        scratch.edit("", SECOND.format(scratch.port + 15))
        scratch.edit("", "[failover]\ntimeout_ms = 5000")
        scratch.set_gateway("web = { answer_timeout_ms = 1500, request_timeout_ms = 1500 }")
        scratch.start_all()
        User(scratch).wait_for_health()
        yield scratch


def accepted_since(scratch, seq):
    """Count each id's orders in the journal."""
    with scratch.venue.connect(["trader"], after=seq) as client:
        client.cancel("nothing")
        return Counter(str(each.id) for each in client.events() if each.event == "accepted")


def restart_gateway(scratch):
    scratch.kill(GATEWAY)
    scratch.start_gateway()
    User(scratch).wait_for_health()


def test_each_order_runs_once_through_a_failover_and_crashes(scratch):
    trader, answers, stop = User(scratch), {}, threading.Event()
    seq = trader.get("/healthz")["seq"]

    def trade(name):
        """An IOC order frees its id at once, so only the key can keep a retry from running."""
        for id in (f"{name}-{count}" for count in itertools.count()):
            while id not in answers:
                with suppress(requests.RequestException):
                    if (response := trader.post(id, tif="ioc", once=id)).ok:
                        answers[id] = response.text
                        continue
                threading.Event().wait(0.1)
            if stop.is_set():
                return

    def more_answers():
        wanted = len(answers) + 30
        scratch.wait(lambda: len(answers) >= wanted, "more answers")

    with ThreadPoolExecutor(6) as pool:
        traders = [pool.submit(trade, name) for name in range(6)]
        try:
            more_answers()
            with trader.stream(f"?after={seq}", max_queue=None) as stream:
                old_primary = scratch.fail_over()
                more_answers()
                trader.post("after", tif="ioc")
                events, position = events_until(stream, "after")
            scratch.start(old_primary)
            restart_gateway(scratch)
            more_answers()
        finally:
            stop.set()
        for each in traders:
            each.result()

    trader.post("end", tif="ioc")
    with trader.stream(f"?after={position}") as stream:
        events += events_until(stream, "end")[0]
    once_each = Counter([*answers, "after", "end"])
    assert accepted_since(scratch, seq) == once_each
    assert Counter(each["id"] for each in events if each["event"] == "accepted") == once_each
    for id in list(answers)[::5]:
        assert trader.post(id, tif="ioc", once=id).text == answers[id]


def test_an_order_that_ran_unseen_before_a_crash_is_not_run_again(scratch):
    trader = User(scratch)
    _, standby = scratch.wait_until_paired()
    seq = trader.get("/healthz")["seq"]
    scratch.signal(standby, signal.SIGSTOP)
    assert trader.post("unseen", tif="ioc", once="unseen").json()["error"] == "outcome_unknown"
    scratch.kill(GATEWAY)
    scratch.signal(standby, signal.SIGCONT)
    assert accepted_since(scratch, seq) == {"unseen": 1}
    restart_gateway(scratch)
    again = trader.post("unseen", tif="ioc", once="unseen")
    assert again.headers["Idempotent-Replayed"] == "true"
    assert told(again) == [("accepted", "unseen", "1"), ("cancelled", "unseen", "1")]
    assert accepted_since(scratch, seq) == {"unseen": 1}


def test_an_order_that_never_arrived_runs_on_its_retry_and_an_outage_is_waited_out(scratch):
    trader = User(scratch)
    primary, _ = scratch.wait_until_paired()
    seq = trader.post("rests", "sell", "7", "5", display_qty="2").json()["seq"]
    trader.post("fills", "buy", "7", "3")
    orders = trader.orders()
    scratch.signal(primary, signal.SIGSTOP)
    assert trader.post("lost", tif="ioc", once="lost").status_code == 504
    scratch.kill(GATEWAY, "a", "b")

    scratch.start_gateway()
    assert trader.call("GET", "/healthz").status_code == 503
    assert trader.post("unsent", once="unsent").status_code == 503
    scratch.start("a", "b")
    trader.wait_for_health()
    assert trader.orders() == orders
    assert trader.post("takes its number", tif="ioc", once="next").ok
    again = trader.post("lost", tif="ioc", once="lost")
    assert (told(again)[0][1], "Idempotent-Replayed" in again.headers) == ("lost", False)
    assert accepted_since(scratch, seq) == {"fills": 1, "takes its number": 1, "lost": 1}


def test_gateways_share_orders_and_numbers_but_not_keys(scratch):
    first, second = User(scratch), User(scratch, gateway="second")
    seq = first.post("live", once="live").json()["seq"]
    first.post("gone", tif="ioc", once="gone")
    scratch.signal(GATEWAY, signal.SIGTERM)
    assert scratch.wait_for_exit(GATEWAY) == 0
    shutil.copytree(scratch.folder / "gateway", scratch.folder / "second")
    scratch.start(GATEWAY)
    scratch.start_gateway("second")
    scratch.wait_for_gateway()
    assert second.wait_for_health().orders() == first.wait_for_health().orders()
    assert second.post("live", once="live").json()["error"] == "id_in_use"
    assert "Idempotent-Replayed" not in second.post("gone", tif="ioc", once="gone").headers
    with first.stream(f"?after={seq}") as here, second.stream(f"?after={seq}") as there:
        second.post("end")
        assert events_until(here, "end")[0] == events_until(there, "end")[0]
    assert second.metric("stream_replays_total") == 0
    scratch.kill("second")


def test_the_port_takes_only_tls_and_ends_unfinished_handshakes(scratch):
    trader = User(scratch)
    with trader.stream() as stream:
        message(stream)
        silent, half = trader.raw(), trader.raw(b"\x16\x03\x01\x02\x00\x01")
        assert b"HTTP" not in until_closed(trader.raw(b"GET /healthz HTTP/1.1\r\n\r\n"))
        assert until_closed(silent) == until_closed(half) == b""
        scratch.wait(lambda: trader.metric("connections") == 2, "only the stream and the scrape")
    assert "Traceback" not in scratch.log(GATEWAY)
