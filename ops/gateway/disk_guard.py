"""The guard that keeps a gateway from serving while its disk is nearly full."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.gateway.tasks import run_together
from twinbook.gateway.web.unavailable import serve_unavailable
from twinbook.ops.host.disk_space import free_bytes, gateway_min_free_bytes, nearest_folder
from twinbook.ops.settings import security
from twinbook.ops.settings.gateway import GatewaySettings
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.storage.disk_space import enough_again, log_free_space, log_shortage

log = logging.getLogger("twinbook.gateway")

INTERVAL_S = 0.1
REASON = "the gateway waits for disk space"


class DiskGuard:
    """The check of a gateway's free disk space, before and while it serves.

    A gateway needs more free space to start than to go on, so that it cannot flap.
    """

    def __init__(self, settings: VenueSettings, own: GatewaySettings) -> None:
        self._settings = settings
        self._own = own
        self._min_bytes = gateway_min_free_bytes(settings)
        self._enough_bytes = enough_again(self._min_bytes)

    def lets_start(self) -> bool:
        """Tell whether there is enough free space to begin serving."""
        return self._free_bytes() >= self._enough_bytes

    async def wait_for_space(self) -> None:
        """Say why nothing is served, until there is enough free space."""
        log_shortage(self._free_bytes(), self._enough_bytes)
        servers = []
        if address := self._own.http:
            tls = security.listening_context(self._settings, address)
            servers.append(serve_unavailable(address, tls, REASON, self._own.web.allowed_origins))
        await run_together(self._until_enough_space(), *servers)

    async def serve(self, services: Coroutine[Any, Any, None]) -> None:
        """Run the services until the disk is short. Any other failure of theirs is raised."""
        try:
            await run_together(services, self._until_short())
        except TwinbookError as error:
            if isinstance(error, InputError) or self._free_bytes() >= self._min_bytes:
                raise
            log.error("%s", error)  # the disk filled between two checks

    async def _until_enough_space(self) -> None:
        while not self.lets_start():
            await asyncio.sleep(INTERVAL_S)
        log_free_space(self._free_bytes())

    async def _until_short(self) -> None:
        while self._free_bytes() >= self._min_bytes:
            await asyncio.sleep(INTERVAL_S)
        log.warning("%s stops serving, as its disk is nearly full", self._own.name)

    def _free_bytes(self) -> int:
        return free_bytes(nearest_folder(self._own.data))
