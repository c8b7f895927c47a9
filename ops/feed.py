"""A gateway's market data, as `venue.toml` sets it."""

from collections.abc import Callable
from functools import partial

from twinbook.engine.matcher import DEFAULT_BOOK, Matcher
from twinbook.gateway.aio import AsyncClient
from twinbook.gateway.feed.publisher import MoldPlan
from twinbook.gateway.feed.service import FeedService
from twinbook.journal.segments import list_segments
from twinbook.ops.audit.playback import Playback
from twinbook.ops.gateway_settings import GatewaySettings
from twinbook.ops.itch_settings import ItchSettings
from twinbook.ops.settings import VenueSettings
from twinbook.snapshot.data_folder import DataFolder


def feed_service(
    settings: VenueSettings, own: GatewaySettings, connect: Callable[..., AsyncClient]
) -> FeedService:
    """Return the service, which publishes ITCH if the gateway's entry says where."""
    plan = _plan(own.itch) if own.itch else None
    return FeedService(connect, settings.id.bytes, own.data, partial(oldest_state, settings), plan)


def _plan(itch: ItchSettings) -> MoldPlan:
    return MoldPlan(
        destinations=itch.to,
        retransmit=itch.retransmit,
        allow=itch.allow,
        interface=str(itch.interface),
        ttl=itch.ttl,
        history_bytes=itch.history_bytes,
        session=itch.session.encode() if itch.session else None,
    )


def oldest_state(settings: VenueSettings) -> Matcher | None:
    """Return the state that shortened journals go on from, if this host has a node's data."""
    folders = [DataFolder(node.data) for node in settings.nodes]
    starts = {folder: min(list_segments(folder.journal), default=0) for folder in folders}
    shortest = max(folders, key=starts.__getitem__)
    return Playback(shortest, DEFAULT_BOOK).matcher if starts[shortest] else None
