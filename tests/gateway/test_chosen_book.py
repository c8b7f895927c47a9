"""A gateway rebuilds a venue's state with the book that the venue chose."""

import asyncio

from tests.gateway.gateways import GatewayVenue
from twinbook.gateway.upstream import earliest_state
from twinbook.ops.gateway.partitions import partitions_of


def test_no_state_of_a_ladder_venue_is_built_with_the_pin_book(tmp_path):
    with GatewayVenue(tmp_path) as scratch:
        for name in scratch.nodes:
            scratch.edit(f'name = "{name}"\n', f'name = "{name}"\nbook = "ladder"\n')
        scratch.start(*scratch.nodes)
        scratch.wait_until_paired()
        scratch.venue.take_snapshot()
        (partition,) = partitions_of(scratch.venue.settings)
        empty, fetched = asyncio.run(earliest_state(partition)), partition.fetch_state()
        assert [each.book for each in (empty, fetched)] == ["ladder", "ladder"]
