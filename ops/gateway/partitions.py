"""The venue's partitions as a gateway reaches them, set up from `venue.toml`."""

import math
from functools import partial

from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.upstream import Partition
from twinbook.ops.gateway.earliest_state import book_of, earliest_state
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.venue import VenueSettings
from twinbook.ops.venue import Venue


def partitions_of(settings: VenueSettings, timeout_s: float = math.inf) -> list[Partition]:
    """Return each partition. Its clients are the operator's, and by default wait out any outage."""
    key = read_key(settings.operator_key_file)
    return [
        Partition(
            name=each.partition,
            venue=each.id.bytes,
            symbols=dict.fromkeys(instrument.symbol for instrument in each.instruments),
            connect=partial(
                Venue(each).client, AsyncClient, [], operator_key=key, timeout_s=timeout_s
            ),
            fetch_state=partial(earliest_state, each, key),
            book=book_of(each),
        )
        for each in settings.partitions
    ]
