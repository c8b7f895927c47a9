"""The asyncio client, and the market maker that is built on it, against a real pair."""

import asyncio
import signal
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest

import twinbook
from tests.conftest import ROOT
from tests.gateway.gateways import GatewayVenue
from twinbook.engine.model.commands import order_command
from twinbook.gateway.client import aio
from twinbook.ops.host import processes
from twinbook.ops.settings.key_files import revoke_key


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    with GatewayVenue(tmp_path_factory.mktemp("venue")) as scratch:
        scratch.edit("", "[failover]\ntimeout_ms = 5000")
        scratch.start("a", "b")
        scratch.wait_until_paired()
        yield scratch


def cancels(client, count):
    batch = np.repeat(order_command(client.catalog, twinbook.Action.CANCEL, 0), count)
    batch["id"] = np.arange(count)
    return batch


def client_with_key(scratch, key):
    nodes = [str(node.clients) for node in scratch.venue.settings.nodes]
    return twinbook.AsyncClient(nodes, {"trader": key})


def test_each_task_gets_its_own_answer_and_fills_come_apart(scratch):
    async def story():
        async with (
            twinbook.connect_async(scratch.config) as maker,
            twinbook.connect_async(scratch.config, "other") as taker,
        ):
            ids = [f"order {number}" for number in range(200)]
            answers = await asyncio.gather(*(maker.submit(id, "sell", 5, 1) for id in ids))
            assert [[event.id for event in answer] for answer in answers] == [[id] for id in ids]
            assert await maker.events() == []
            assert len(await taker.submit(1, "buy", 5, 1)) == 2
            async for fill in maker:
                assert (fill.maker_id, fill.id) == ("order 0", None)
                break
            assert (await maker.modify("order 1", qty=2))[0].event == "modified"
            assert len(await maker.mass_cancel()) == 200

    asyncio.run(story())


def test_it_reconnects_with_no_call_made_and_runs_each_command_once(scratch):
    async def story():
        async with twinbook.connect_async(scratch.config) as client:
            epoch = client.epoch
            primary, _ = await asyncio.to_thread(scratch.wait_until_paired)
            await client.send(cancels(client, 20_000))
            await asyncio.sleep(0)
            scratch.kill(primary)
            await asyncio.to_thread(
                scratch.wait, lambda: client.epoch > epoch and not client.unanswered, "the answers"
            )
            assert (await client.receive())["id"].tolist() == list(range(20_000))
            scratch.start(primary)

    asyncio.run(story())
    scratch.wait_until_paired()


def test_the_events_of_a_call_that_gave_up_are_not_lost(scratch):
    async def story():
        _, standby = scratch.wait_until_paired()
        client = await twinbook.connect_async(scratch.config, timeout_s=0.5)
        scratch.signal(standby, signal.SIGSTOP)
        try:
            with pytest.raises(twinbook.Unavailable):
                await client.cancel("timed out")
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.cancel("cancelled"), 0.05)
        finally:
            scratch.signal(standby, signal.SIGCONT)
        await asyncio.to_thread(scratch.wait, lambda: not client.unanswered, "the answers")
        assert [event.id for event in await client.events()] == ["timed out", "cancelled"]
        waiting = asyncio.create_task(client.events(None))
        await client.close()
        with pytest.raises(ValueError, match="closed"):
            await waiting

    asyncio.run(story())


def test_unread_events_wait_at_the_node(scratch, monkeypatch):
    monkeypatch.setattr(aio, "MAX_UNREAD_EVENTS", 100)

    async def story():
        async with (
            twinbook.connect_async(scratch.config) as idle,
            twinbook.connect_async(scratch.config) as busy,
        ):
            for _ in range(50):
                await busy.process(cancels(busy, 1000))
            count = len(await idle.receive())
            assert count < 25_000
            while count < 50_000:
                count += len(await idle.receive(None))
            assert count == 50_000

    asyncio.run(story())


def test_a_slow_reader_of_a_long_command_holds_little_of_it(scratch):
    async def story():
        async with twinbook.connect_async(scratch.config, whole_commands=False) as client:
            await client.mass_cancel()
            await client.submit("iceberg", "sell", 5, 100_000, display_qty=1)
            terms = {"side": "buy", "price": 5, "qty": 100_000}
            await client.send(order_command(client.catalog, twinbook.Action.NEW, 1, **terms))
            sizes = []
            while client.unanswered or not sizes:
                sizes.append(len(events := await client.receive(None)))
                trades.extend(events["leaves"][events["kind"] == twinbook.EventKind.TRADE])
                await asyncio.to_thread(scratch.venue.statuses)  # the client reads on meanwhile
            events = await client.receive()
            trades.extend(events["leaves"][events["kind"] == twinbook.EventKind.TRADE])
            assert max(*sizes, len(events)) < 2**16

    trades = []
    asyncio.run(story())
    assert trades == [*range(100_000)][::-1]


def test_orders_keep_their_order_while_a_new_key_logs_on(scratch):
    async def story():
        async with twinbook.connect_async(scratch.config) as client:
            client.add_key("other", scratch.venue.key_of("other"))
            answers = await asyncio.gather(*(client.cancel(n, account="other") for n in range(20)))
            assert [(event.request, event.account, event.reason) for (event,) in answers] == [
                (n + 1, "other", "unknown_order") for n in range(20)
            ]

    asyncio.run(story())


def test_a_later_client_resumes_only_on_the_same_history(scratch):
    async def story():
        async with twinbook.connect_async(scratch.config, sender="desk") as client:
            await client.cancel("before")
            place = {"after": client.seq, "after_hash": client.seq_hash}
            await client.cancel("after")
        async with twinbook.connect_async(scratch.config, sender="desk", **place) as client:
            assert [(event.id, event.request) for event in await client.events(None)] == [
                ("after", 2)
            ]
        with pytest.raises(twinbook.Refusal, match="history"):
            place["after_hash"] = bytes(16)
            async with twinbook.connect_async(scratch.config, **place) as client:
                await client.events(None)

    asyncio.run(story())


def test_a_refusal_reaches_whoever_is_waiting(scratch):
    async def story():
        with pytest.raises(twinbook.Refusal, match="wrong"):
            await client_with_key(scratch, "no such key")
        key_id, secret = scratch.new_key("trader", "trade")
        async with client_with_key(scratch, secret) as client:
            revoke_key(scratch.venue.settings, key_id)
            with pytest.raises(twinbook.Refusal, match="revoked"):
                await client.events(None)

    asyncio.run(story())


def test_the_market_maker_leans_against_its_position_and_leaves_no_quote(scratch):
    def next_event(kind, side):
        def find():
            seen.extend(watcher.events(0.05))
            while seen:
                if ((event := seen.pop(0)).event, event.side) == (kind, side):
                    return event
            assert process.poll() in (None, 0)
            return None

        return scratch.wait(find, f"{kind} {side}")

    seen = []
    with scratch.venue.connect(["trader"]) as watcher, scratch.venue.connect(["other"]) as taker:
        command = [sys.executable, ROOT / "examples" / "market_maker.py", scratch.config]
        with processes.spawn(command, stdout=subprocess.PIPE) as process:
            try:
                assert next_event("accepted", "sell").price == Decimal("100.02")
                taker.submit("lift", "buy", "100.02", 10)
                assert next_event("accepted", "sell").price == Decimal("100.03")
                process.send_signal(signal.SIGINT)
                assert next_event("cancelled", "sell").reason == "disconnected"
                assert process.stdout.read() == b"sell 10 at 100.02; position -10\n"
                assert process.wait() == 0
            finally:
                processes.kill(process)
