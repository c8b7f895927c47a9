"""A gateway's market data services, set up from `venue.toml`."""

from twinbook.engine.errors import InputError
from twinbook.gateway.feed.itch.publisher import MoldConfig
from twinbook.gateway.feed.service import FeedService
from twinbook.gateway.http.partitions import Partitions
from twinbook.ops.settings.gateway import GatewaySettings, ItchSettings
from twinbook.replication.transport.address import Address


def feed_services(partitions: Partitions, own: GatewaySettings) -> list[FeedService]:
    """Return a service for each partition. They publish ITCH if the gateway's entry says where.

    Where only FIX could read them, they do not start until a session asks for market data.
    """
    services = [
        FeedService(
            partition,
            partitions.label(partition),
            own.data,
            _mold_config(own.itch, index, partitions.is_partitioned) if own.itch else None,
            has_candles=bool(own.http),
        )
        for index, partition in enumerate(partitions.all)
    ]
    for service in services if own.http or own.itch else ():
        service.hub.wanted.set()
    return services


def _mold_config(itch: ItchSettings, index: int, is_partitioned: bool) -> MoldConfig:
    """Each partition's stream is a session of its own, on ports of its own."""

    def moved(address: Address) -> Address:
        if (port := address.port + index * itch.port_step) >= 2**16:
            raise InputError(f"itch: `port_step` takes {address} to {port}, which is no port")
        return Address(address.host, port)

    session = itch.session
    if session and is_partitioned:
        session = f"{session[:-3]}{index + 1:03}"
    return MoldConfig(
        destinations=[moved(each) for each in itch.to],
        retransmit=moved(itch.retransmit),
        allow=itch.allow,
        interface=str(itch.interface),
        ttl=itch.ttl,
        history_bytes=itch.history_bytes,
        session=session.encode() if session else None,
    )
