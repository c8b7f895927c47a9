"""What a venue's running nodes and this host's data folders know of revoked keys."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.gateway.client.admin import ask
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.security import dialling_context
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.access.revocations import FILE_NAME, Revoked, read_revoked, record_beside
from twinbook.replication.messages.keys import AskKeys, KnownKeys

TIMEOUT_S = 5.0


def ask_nodes(settings: VenueSettings) -> tuple[dict[str, KnownKeys], dict[str, TwinbookError]]:
    """Return the answers of the nodes that give one, and why the others do not."""

    def call(name: str) -> KnownKeys | TwinbookError:
        pair = settings.partition_of_node(name)
        try:
            tls, key = dialling_context(pair), read_key(pair.operator_key_file)
            address = pair.node(name).clients
            return ask(address, tls, pair.id.bytes, key, AskKeys(0), KnownKeys, TIMEOUT_S)
        except TwinbookError as error:
            return error

    names = [node.name for node in settings.nodes]
    with ThreadPoolExecutor(len(names)) as pool:
        replies = list(zip(names, pool.map(call, names), strict=True))
    return (
        {name: each for name, each in replies if isinstance(each, KnownKeys)},
        {name: each for name, each in replies if isinstance(each, TwinbookError)},
    )


def known_revocations(settings: VenueSettings, nodes: Mapping[str, KnownKeys]) -> Revoked:
    """Return the revocations in the answers of `nodes`, and in the records that can be read."""
    found = [each.revocations.ids for each in nodes.values()]
    folders = [*(each.data for each in settings.nodes), *(each.data for each in settings.gateways)]
    for path in (record_beside(settings.keys), *(folder / FILE_NAME for folder in folders)):
        with suppress(InputError):  # a data folder may well be another user's
            found.append(read_revoked(path))
    return Revoked().union(*found)
