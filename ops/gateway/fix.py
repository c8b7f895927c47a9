"""A gateway's FIX service, set up from `venue.toml`."""

import logging
import resource
from collections.abc import Sequence

from twinbook.gateway.fix.acceptor import FixService
from twinbook.gateway.upstream import Partition
from twinbook.ops.settings import security
from twinbook.ops.settings.gateway import GatewaySettings
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.access.keys import Keys
from twinbook.replication.access.rate_limits import RateLimits

log = logging.getLogger("twinbook.gateway")


def fix_service(
    settings: VenueSettings,
    own: GatewaySettings,
    keys: Keys,
    limits: RateLimits,
    iceberg_limits: RateLimits,
    partitions: Sequence[Partition],
) -> FixService:
    """Return the FIX service of a gateway that has a `fix` address."""
    assert own.fix
    return FixService(
        address=own.fix,
        tls=security.listening_context(settings, own.fix),
        keys=keys,
        limits=limits,
        iceberg_limits=iceberg_limits,
        name=own.name,
        folder=own.data,
        venue=settings.id.bytes,
        partitions=partitions,
        max_connections=_max_connections(own),
    )


def _max_connections(own: GatewaySettings) -> int:
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if files <= 0:
        return own.fix_connections
    for_web = min(own.web.connections, files * 7 // 8) if own.http else 0
    capacity = files * 15 // 16 - for_web  # the rest is for the venue, the stores and the feeds
    if capacity < own.fix_connections:
        log.info("with a limit of %d open files, FIX takes only %d connections", files, capacity)
    return min(own.fix_connections, capacity)
