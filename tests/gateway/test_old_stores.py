"""A gateway whose stores are old, lost, copied, or ahead of the venue."""

import asyncio
import re
import shutil
import signal
import sqlite3
from contextlib import closing
from unittest.mock import AsyncMock

import pytest

from tests.command_line import run
from tests.gateway.feed.live import FeedVenue
from tests.gateway.fix.peers import FixVenue, trader_of
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User
from twinbook.gateway.generations import (
    Generation,
    StoreBehind,
    advance_generation,
    check_generation,
    last_request_of,
)
from twinbook.ops.gateway.partitions import partitions_of

BUY = 1
IOC = "59=3|"
TWIN = "twin"


def put(source, target):
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target)


def copy_while_running(scratch, target):
    scratch.signal(GATEWAY, signal.SIGSTOP)
    put(scratch.folder / GATEWAY, target)
    scratch.signal(GATEWAY, signal.SIGCONT)


def twin_config(scratch):
    """Return settings in which the gateway has the twin's folder, and only another HTTP port."""
    text = scratch.config.read_text().replace(f'data = "{GATEWAY}"', f'data = "{TWIN}"')
    text = re.sub(r"(?m)^(fix|itch) = .*$", "", text)
    config = scratch.folder / "twin.toml"
    config.write_text(text.replace(f':{scratch.port + 11}"', f':{scratch.port + 15}"'))
    return config


def refusal(scratch, name=GATEWAY):
    scratch.start(name)
    assert scratch.wait_for_exit(name) == 1
    assert f"`twinbook gateway {name} --force`" in scratch.log(name)
    return scratch.log(name)


def force(scratch):
    return run("gateway", GATEWAY, "-c", scratch.config, "--force").stdout


def restore_nodes(scratch, backup):
    scratch.kill("a", "b")
    for name in ("a", "b", "witness"):
        put(backup / name, scratch.folder / name)
    scratch.start("a", "b")


def back_up_nodes(scratch, backup):
    scratch.kill("a", "b")
    for name in ("a", "b", "witness"):
        put(scratch.folder / name, backup / name)
    scratch.start("a", "b")


@pytest.mark.slow
def test_a_web_store_that_lacks_one_key_is_refused_until_it_is_forced(tmp_path):
    with GatewayVenue(tmp_path / "venue", partitions=2) as scratch:
        scratch.start_all()
        trader = User(scratch).wait_for_health()
        order = {"tif": "ioc", "symbol": "DEMO2"}
        known = trader.post("known", once="known", **order)
        for id in range(20):  # these leave numbers reserved, which the next key must pass
            trader.post(str(id), **order)
        copy_while_running(scratch, tmp_path / "copy")
        assert trader.post("unknown", once="unknown", **order).ok
        scratch.kill(GATEWAY)
        put(scratch.folder / GATEWAY, tmp_path / "newest")

        put(tmp_path / "copy", scratch.folder / GATEWAY)
        assert "web-p2.sqlite is behind the venue" in refusal(scratch)
        put(tmp_path / "newest", scratch.folder / GATEWAY)
        assert force(scratch).startswith("Nothing was given up")
        scratch.start_gateway()
        trader.wait_for_health()
        assert "Idempotent-Replayed" in trader.post("unknown", once="unknown", **order).headers
        scratch.kill(GATEWAY)

        put(tmp_path / "copy", scratch.folder / GATEWAY)
        given_up = force(scratch)
        assert "web-p2.sqlite lacks" in given_up and "web-p1" not in given_up
        scratch.start_gateway()
        again = trader.wait_for_health().post("known", once="known", **order)
        assert again.text == known.text or again.json()["error"] == "history_gone"
        assert trader.post("new", once="new", **order).json()["events"][0]["id"] == "new"

        scratch.kill(GATEWAY)
        shutil.rmtree(scratch.folder / GATEWAY)
        assert "is behind the venue" in refusal(scratch)


def test_no_key_runs_again_after_the_sender_of_a_web_store_is_dropped(tmp_path):
    def admin(*arguments):
        return run("admin", *arguments, "-c", scratch.config)

    with GatewayVenue(tmp_path) as scratch:
        scratch.start_all()
        trader, answers = User(scratch).wait_for_health(), {}
        for key in ("first", "second"):  # the second has the request number that the first had
            answers[key] = trader.post(key, once=key, tif="ioc").text
            scratch.stop(GATEWAY)
            admin("drop-sender", "--abandoned")
            assert f"web#{GATEWAY}" in admin("senders").cells("name")
            admin("drop-sender", f"web/{GATEWAY}", "--yes")
            assert "the venue no longer counts" in refusal(scratch)
            assert "keeps its idempotency keys" in force(scratch)
            scratch.start_gateway()
            trader.wait_for_health()
            assert {
                each: trader.post(each, once=each, tif="ioc").text for each in answers
            } == answers


def test_of_two_copies_of_a_web_store_that_run_at_once_only_the_later_goes_on(tmp_path):
    with GatewayVenue(tmp_path) as scratch:
        scratch.start_all()
        User(scratch).wait_for_health().post("first", once="first")
        scratch.wait(lambda: "ITCH session" in scratch.log(GATEWAY), "all of it to start")
        copy_while_running(scratch, tmp_path / TWIN)
        original = scratch.processes[GATEWAY]
        scratch.node_configs[GATEWAY] = twin_config(scratch)
        try:
            scratch.start(GATEWAY)
            assert original.wait(60) == 1
        finally:
            original.send_signal(signal.SIGKILL)
        scratch.wait(lambda: "web service is current" in scratch.log(GATEWAY), "the copy")
        assert "is behind the venue" in run("gateway", "-c", scratch.config, status=1).stderr
        twin = User(scratch)
        twin.address = twin.address._replace(port=scratch.port + 15)
        twin.origin = f"://{twin.address}"
        assert "Idempotent-Replayed" in twin.post("first", once="first").headers
        assert twin.post("second", once="second").ok


@pytest.mark.slow
def test_a_gateway_that_a_refused_copy_stops_can_be_started_again(tmp_path):
    def start_copy():
        assert "is behind the venue" in run("gateway", "-c", twin_config(scratch), status=1).stderr

    with GatewayVenue(tmp_path) as scratch:
        scratch.start_all()
        trader = User(scratch).wait_for_health()
        trader.post("first", once="first")
        copy_while_running(scratch, tmp_path / TWIN)
        trader.post("second", once="second")
        start_copy()
        assert scratch.wait_for_exit(GATEWAY) == 1 and "start it again" in scratch.log(GATEWAY)
        scratch.start_gateway()
        trader.wait_for_health()
        start_copy()
        assert "Idempotent-Replayed" in trader.post("second", once="second").headers
        assert trader.post("third", once="third").ok


def test_after_a_fix_store_is_lost_no_resent_order_runs(tmp_path):
    with FixVenue(tmp_path) as scratch, trader_of(scratch) as fix:
        scratch.start_all()
        fix.log_on()
        fix.order("ran", BUY, 1, 1, IOC)
        fix.expect("150=0")
        scratch.kill(GATEWAY)
        shutil.rmtree(scratch.folder / GATEWAY)
        assert "fix.sqlite is behind the venue" in refusal(scratch)

        assert "must reset its sequence numbers" in force(scratch)
        scratch.start_gateway()
        assert "ResetSeqNumFlag" in fix.try_log_on().has("35=5")[58]
        fix.log_on(reset=True)
        fix.send("D", f"97=Y|11=ran|55=DEMO|54=1|38=1|40=2|44=1|{IOC}")
        assert fix.expect("11=ran|150=8")[58].startswith("history_gone")
        fix.order("new", BUY, 1, 1)
        fix.expect("11=new|150=0")


def test_a_copy_that_lacks_only_fix_messages_is_refused_and_leaves_the_original_alone(tmp_path):
    with FixVenue(tmp_path) as scratch, trader_of(scratch) as fix:
        entry = f'name = "{TWIN}"\ndata = "{TWIN}"\nfix = "127.0.0.1:{scratch.port + 15}"'
        scratch.edit("", f"[[gateways]]\n{entry}")
        scratch.start_all()
        fix.log_on()
        fix.order("rests", BUY, 1, 1)
        fix.expect("150=0")
        scratch.kill(GATEWAY)
        put(scratch.folder / GATEWAY, scratch.folder / TWIN)
        scratch.start_gateway()
        scratch.wait(lambda: "listening" in scratch.log(GATEWAY), "FIX")
        with scratch.venue.connect_as_operator() as watcher:
            fix.log_on()
            scratch.wait(lambda: watcher.receive(0.1)["request"].any(), "the generation's tick")
        assert "fix.sqlite is behind the venue" in refusal(scratch, TWIN)
        fix.send("F", "11=cancel|41=rests|55=DEMO|54=1|")
        fix.expect("41=rests|150=4")


def test_a_fix_store_that_is_ahead_of_a_restored_venue_is_refused_until_it_is_forced(tmp_path):
    with FixVenue(tmp_path / "venue") as scratch, trader_of(scratch) as fix:
        scratch.start_all()
        back_up_nodes(scratch, tmp_path)
        fix.log_on()
        fix.order("lost", BUY, 1, 1)
        fix.expect("150=0")
        scratch.kill(GATEWAY)
        restore_nodes(scratch, tmp_path)
        assert "restored from a backup" in refusal(scratch)
        force(scratch)
        scratch.start_gateway()
        fix.log_on(reset=True)
        fix.order("lost", BUY, 1, 1)
        fix.expect("11=lost|150=0")


@pytest.mark.slow
def test_itch_is_renamed_if_the_venue_loses_what_was_published_after_the_checkpoint(tmp_path):
    def session():
        scratch.wait_for_feed()
        return re.search(r"ITCH session (\w+)", scratch.log(GATEWAY))[1]

    with FeedVenue(tmp_path / "venue") as scratch:
        scratch.start_all()
        first = session()
        scratch.wait((scratch.folder / GATEWAY / "feed.npz").exists, "a checkpoint")
        back_up_nodes(scratch, tmp_path)
        with scratch.receiver() as receiver:
            scratch.trade(200)
            scratch.wait(lambda: any(each[:1] == b"A" for each in receiver.receive(0.1)), "ITCH")
        scratch.kill(GATEWAY)
        restore_nodes(scratch, tmp_path)
        scratch.start(GATEWAY)
        assert session() != first and "market data begins anew" not in scratch.log(GATEWAY)


def test_a_store_from_before_the_venue_was_restored_is_refused_once_a_later_one_has_run(tmp_path):
    with GatewayVenue(tmp_path / "venue") as scratch:
        scratch.start_all()
        trader = User(scratch).wait_for_health()
        back_up_nodes(scratch, tmp_path)
        for key in ("lost", "also-lost"):
            assert trader.wait_for_health().post(key, once=key, tif="ioc").ok
            scratch.kill(GATEWAY)
            scratch.start_gateway()
        trader.wait_for_health()
        scratch.kill(GATEWAY)
        with closing(sqlite3.connect(scratch.folder / GATEWAY / "web.sqlite")) as store, store:
            store.execute("UPDATE usage SET reserved = 5000")  # as after so many commands
        put(scratch.folder / GATEWAY, tmp_path / "copy")

        restore_nodes(scratch, tmp_path)
        scratch.start_gateway()
        assert trader.wait_for_health().post("new", once="new", tif="ioc").ok
        scratch.kill(GATEWAY)
        put(tmp_path / "copy", scratch.folder / GATEWAY)
        assert "web.sqlite is behind the venue" in refusal(scratch)


def test_the_check_of_an_old_copy_does_not_stop_a_generation_that_is_advancing(tmp_path):
    async def keep(number):
        kept.append(number)
        if len(kept) == 1:
            with pytest.raises(StoreBehind):
                await check_generation(partition, Generation("fix#one", 0), tmp_path)

    async def advance():
        await advance_generation(partition, Generation("fix#one", 0), tmp_path, AsyncMock())
        await advance_generation(partition, Generation("fix#one", 1), tmp_path, keep)
        return await last_request_of(partition, "fix#one")

    with GatewayVenue(tmp_path) as scratch:
        scratch.start("a", "b")
        kept, (partition,) = [], partitions_of(scratch.venue.settings, 60)
        assert asyncio.run(advance()) == kept[-1] > 1
