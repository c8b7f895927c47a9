"""The reserving of request numbers, by which an old copy of the store is known to lack keys.

The store reserves each number durably before it is used. For commands without keys it reserves
ahead, so that they seldom wait for the disk. A command with a key gets a number beyond all that
were reserved, and ticks use up those in between. So once a key has been used, the venue's last
request is beyond the reserve of every earlier copy.
"""

import numpy as np

from twinbook.engine.model import commands
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.web.store import MAX_RESERVED, IdempotencyClaim, Store

COMMANDS_PER_RESERVED = 4  # so at worst there is one tick for this many commands


class RequestNumbers:
    """The reserve of one connection's request numbers."""

    def __init__(self, store: Store, client: AsyncClient) -> None:
        self._store = store
        self._client = client
        self._since_key = 0  # commands

    def use_up_reserved(self) -> None:
        """Get ready to number a command that has a key."""
        self._since_key = 0
        if (unused := self._store.reserved - self._client.last_request) > 0:
            self._client.send_nowait(np.repeat(commands.tick(), unused))

    async def reserve(self, count: int, keyed: dict[int, IdempotencyClaim]) -> None:
        """Make sure that the next numbers are reserved, and that their keys are stored."""
        self._since_key = 0 if keyed else self._since_key + count
        if (last := self._client.last_request + count) > self._store.reserved:
            ahead = min(self._since_key // COMMANDS_PER_RESERVED, MAX_RESERVED)
            await self._store.record(keyed, last + ahead)
