"""The asyncio client, against a real pair."""

import asyncio

import pytest

import twinbook
from tests.gateway.gateways import GatewayVenue
from twinbook.engine.commands import order_command


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    with GatewayVenue(tmp_path_factory.mktemp("venue")) as scratch:
        scratch.start("a", "b")
        scratch.wait_until_paired()
        yield scratch


def test_it_reconnects_by_itself(scratch):
    async def story():
        async with twinbook.connect_async(scratch.config) as client:
            assert (await client.cancel(1))[0].reason == "unknown_order"
            await asyncio.to_thread(scratch.fail_over)
            await client.send(order_command(client.catalog, twinbook.Action.CANCEL, 2))
            assert [e.id for e in await client.events(None)] == [2]

    asyncio.run(story())
    with twinbook.connect(scratch.config) as client:
        assert client.cancel(1)[0].reason == "unknown_order"
