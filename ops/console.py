"""The poller of a venue's nodes, set up from `venue.toml`."""

import os

from twinbook.gateway.console.node_poller import NodeAddress
from twinbook.gateway.console.venue_poller import VenuePoller
from twinbook.ops.settings.key_files import read_only_key_file
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.security import dialling_context
from twinbook.ops.settings.venue import VenueSettings


def make_poller(settings: VenueSettings) -> VenuePoller:
    """Return a poller of every partition. It prefers the read-only key to the operator's."""
    nodes = [
        NodeAddress(pair.partition, node.name, node.clients, pair.id.bytes, node.replica)
        for pair in settings.partitions
        for node in pair.nodes
    ]
    files = [read_only_key_file(settings), settings.operator_key_file]
    readable = [each for each in files if os.access(each, os.R_OK)] or [settings.operator_key_file]
    return VenuePoller(nodes, dialling_context(settings), [read_key(each) for each in readable])
