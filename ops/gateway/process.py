"""The gateway process: FIX, HTTP and market data side by side, on one event loop."""

import asyncio
import gc
import logging
import resource
import signal
from collections.abc import Coroutine
from typing import Any, Protocol

import uvloop

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.gateway.console.service import ConsoleService
from twinbook.gateway.feed.routes import MarketRoutes
from twinbook.gateway.feed.websocket.hub import Hub, Hubs
from twinbook.gateway.generations import StoreMismatch
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.origins import Origins
from twinbook.gateway.http.partitions import Partitions
from twinbook.gateway.tasks import run_together
from twinbook.gateway.web.service import WebService, warm_up
from twinbook.ops.console import make_poller
from twinbook.ops.gateway.disk_guard import DiskGuard
from twinbook.ops.gateway.fix import fix_service
from twinbook.ops.gateway.market_data import feed_services
from twinbook.ops.gateway.partitions import partitions_of
from twinbook.ops.gateway.revocation_poller import RevocationPoller
from twinbook.ops.host import logs
from twinbook.ops.host.locks import locked
from twinbook.ops.host.processes import allow_many_files
from twinbook.ops.settings import security
from twinbook.ops.settings.gateway import GatewaySettings
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.venue import VenueSettings
from twinbook.ops.settings.web import WebSettings
from twinbook.replication.access.key_file import KeyFile
from twinbook.replication.transport.address import Address

log = logging.getLogger("twinbook.gateway")


class GatewayService(Protocol):
    """A service that the gateway process runs."""

    async def run(self) -> None:
        """Serve until cancelled. An error stops the whole gateway."""


def run_gateway(settings: VenueSettings, own: GatewaySettings) -> bool:
    """Run a gateway until SIGINT or SIGTERM, or until a service fails, which raises its error.

    It also ends when its disk runs short or has enough free space again, and then returns True: the
    process must start afresh, since only that frees every connection and all the services' memory.
    """
    logs.configure(settings.log_format, own.name)
    allow_many_files()
    guard = DiskGuard(settings, own)
    if guard.lets_start():
        with locked(own.data, "gateway"):
            is_stopped = uvloop.run(_until_signalled(guard.serve(Gateway(settings, own).run())))
    else:
        is_stopped = uvloop.run(_until_signalled(guard.wait_for_space()))
    if is_stopped:
        log.info("%s has stopped", own.name)
    return not is_stopped


async def _until_signalled(work: Coroutine[Any, Any, None]) -> bool:
    """Return whether it was a signal that ended the work."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await run_together(work, stop.wait())
    return stop.is_set()


class Gateway:
    """The wiring of a gateway's services, which share the keys and each account's rate limit."""

    def __init__(self, settings: VenueSettings, own: GatewaySettings) -> None:
        self._settings = settings
        self._own = own
        self._operator_key = read_key(settings.operator_key_file)
        self._keys = KeyFile(settings.keys, own.data)
        self._limits = security.rate_limits(settings)
        self._iceberg_limits = self._limits.fresh()
        self._console = ConsoleService(own.name, own.data, self._keys, make_poller(settings))
        self._partitions = partitions_of(settings)

    async def run(self) -> None:
        """Run the services until one fails or this is cancelled, and then stop the rest."""
        services = self._services()
        if not services:
            raise InputError(f"the gateway {self._own.name!r} has no address to listen on")
        revocations = RevocationPoller(self._settings, self._operator_key, self._keys)
        revocations.poll()
        services.append(revocations)
        gc.collect()
        gc.freeze()  # or each full collection would walk every module
        try:
            await run_together(*(each.run() for each in services))
        except StoreMismatch as error:
            raise TwinbookError(
                f"{error}. Start the gateway from its newest folder. If that is gone, or this is"
                f" the newest, run `twinbook gateway {self._own.name} --force` once: it gives up"
                " the idempotency keys and the FIX sessions that cannot be trusted"
            ) from None

    def _services(self) -> list[GatewayService]:
        services: list[GatewayService] = []
        partitions = Partitions(self._partitions)
        feeds = feed_services(partitions, self._own)
        hubs = [feed.hub for feed in feeds]
        if self._own.http or self._own.itch or self._own.fix:
            services += feeds
        if self._own.http:
            services.append(self._web(self._own.http, partitions, hubs))
            services.append(self._console)
        if self._own.fix:
            limits = (self._limits, self._iceberg_limits)
            services.append(
                fix_service(self._settings, self._own, self._keys, *limits, self._partitions, hubs)
            )
        return services

    def _web(self, address: Address, partitions: Partitions, hubs: list[Hub]) -> WebService:
        settings, own, limits = self._settings, self._own, _http_limits(self._own.web)
        warm_up()  # before `gc.freeze`, as loading compiled code makes many lasting objects
        return WebService(
            address=address,
            tls=security.listening_context(settings, address),
            limits=limits,
            origins=Origins(own.web.allowed_origins),
            keys=self._keys,
            command_limits=self._limits,
            iceberg_limits=self._iceberg_limits,
            read_limits=security.rate_limits(settings),
            name=own.name,
            folder=own.data,
            partitions=partitions,
            first_symbol=settings.instruments[0].symbol if settings.instruments else None,
            more_routes=[
                *MarketRoutes(Hubs(partitions, hubs), limits).routes,
                *self._console.routes,
            ],
            more_metrics=[self._console],
        )


def _http_limits(web: WebSettings) -> HttpLimits:
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    capacity = files * 7 // 8 if files > 0 else web.connections  # the rest is for other services
    if capacity < web.connections:
        log.warning(
            "with a limit of %d open files, HTTP takes only %d connections", files, capacity
        )
    return HttpLimits(
        connections=min(web.connections, capacity),
        connections_per_account=web.connections_per_account,
        request_timeout_s=web.request_timeout_ms / 1000,
        answer_timeout_s=web.answer_timeout_ms / 1000,
        heartbeat_s=web.heartbeat_ms / 1000,
        idempotency_s=web.idempotency_seconds,
        recent_events=web.recent_events,
        history_s=web.history_seconds,
        history_bytes=web.history_bytes,
    )
