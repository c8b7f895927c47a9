"""The poller of a venue's nodes, set up from `venue.toml`."""

from twinbook.gateway.console.node_poller import NodeAddress
from twinbook.gateway.console.venue_poller import VenuePoller
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.security import dialling_context
from twinbook.ops.settings.venue import VenueSettings


def make_poller(settings: VenueSettings) -> VenuePoller:
    """Return a poller of every partition. It needs the operator's key."""
    nodes = [
        NodeAddress(pair.partition, node.name, node.clients, pair.id.bytes)
        for pair in settings.partitions
        for node in pair.nodes
    ]
    return VenuePoller(nodes, dialling_context(settings), read_key(settings.operator_key_file))
