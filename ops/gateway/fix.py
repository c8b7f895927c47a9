"""A gateway's FIX service, set up from `venue.toml`."""

import logging
import resource
from collections.abc import Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from twinbook.engine.model.parameters import Offset
from twinbook.gateway.feed.source import BookSource
from twinbook.gateway.fix.acceptor import FixService
from twinbook.gateway.fix.orders.local_time import Zones
from twinbook.gateway.fix.session.policy import ResetSchedule, SessionPolicy
from twinbook.gateway.upstream import Partition
from twinbook.ops.settings import security
from twinbook.ops.settings.gateway import WEEKDAYS, GatewaySettings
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
    books: Sequence[BookSource],
) -> FixService:
    """Return the FIX service of a gateway that has a `fix` address."""
    assert own.fix
    zones = _zones(settings)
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
        books=books,
        max_connections=_max_connections(own),
        zones=zones,
        policy=SessionPolicy(_resets(own, zones.venue), own.fix_strict_tags),
        cancels_on_disconnect=own.fix_cancel_on_disconnect,
    )


def _zones(settings: VenueSettings) -> Zones:
    venue: tzinfo = UTC
    if settings.time_zone:
        venue = ZoneInfo(settings.time_zone)
    elif settings.utc_offset:
        venue = timezone(timedelta(minutes=Offset().parse(settings.utc_offset, None)))
    own = {each.symbol: ZoneInfo(each.time_zone) for each in settings.instruments if each.time_zone}
    return Zones(venue, own)


def _resets(own: GatewaySettings, zone: tzinfo) -> ResetSchedule | None:
    if own.fix_reset_time is None:
        return None
    weekday = WEEKDAYS.index(own.fix_reset_day) if own.fix_reset_day else None
    return ResetSchedule(own.fix_reset_time, zone, weekday)


def _max_connections(own: GatewaySettings) -> int:
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if files <= 0:
        return own.fix_connections
    for_web = min(own.web.connections, files * 7 // 8) if own.http else 0
    capacity = files * 15 // 16 - for_web  # the rest is for the venue, the stores and the feeds
    if capacity < own.fix_connections:
        log.info("with a limit of %d open files, FIX takes only %d connections", files, capacity)
    return min(own.fix_connections, capacity)
