"""Keeps a gateway from serving while its disk is nearly full."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.gateway.tasks import run_together
from twinbook.gateway.web.unavailable import post_notice
from twinbook.ops.host.disk_space import free_bytes, gateway_min_free_bytes, nearest_folder
from twinbook.ops.settings import security
from twinbook.ops.settings.gateway import GatewaySettings
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.storage.disk_space import enough_again, log_free_space, log_shortage

log = logging.getLogger("twinbook.gateway")

INTERVAL_S = 0.1
REASON = "the gateway rests until there is room on its disk"


class DiskGuard:
    """A gateway needs more room to start than to go on, so that it cannot flap."""

    def __init__(self, settings: VenueSettings, own: GatewaySettings) -> None:
        self._settings = settings
        self._own = own
        self._least_bytes = gateway_min_free_bytes(settings)
        self._enough_bytes = enough_again(self._least_bytes)

    def lets_start(self) -> bool:
        """Tell whether there is room to begin serving."""
        return self._free_bytes() >= self._enough_bytes

    async def rest(self) -> None:
        """Say why nothing is served, until there is room."""
        log_shortage(self._free_bytes(), self._enough_bytes)
        notices = []
        if address := self._own.http:
            tls = security.listening_context(self._settings, address)
            notices.append(post_notice(address, tls, REASON))
        await run_together(self._until_there_is_room(), *notices)

    async def serve(self, services: Coroutine[Any, Any, None]) -> None:
        """Run the services until the disk is short. Any other failure of theirs is raised."""
        try:
            await run_together(services, self._until_short())
        except TwinbookError as error:
            if isinstance(error, InputError) or self._free_bytes() >= self._least_bytes:
                raise
            log.error("%s", error)  # the disk filled between two looks

    async def _until_there_is_room(self) -> None:
        while not self.lets_start():
            await asyncio.sleep(INTERVAL_S)
        log_free_space(self._free_bytes())

    async def _until_short(self) -> None:
        while self._free_bytes() >= self._least_bytes:
            await asyncio.sleep(INTERVAL_S)
        log.warning("%s stops serving, as its disk is nearly full", self._own.name)

    def _free_bytes(self) -> int:
        return free_bytes(nearest_folder(self._own.data))
