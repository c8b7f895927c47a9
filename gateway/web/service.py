"""The gateway's HTTP and WebSocket port."""

import asyncio
import asyncio.sslproto
import logging
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from twinbook.engine.matcher import Matcher
from twinbook.gateway import scope
from twinbook.gateway.aio import AsyncClient
from twinbook.gateway.keys import Keys
from twinbook.gateway.limits import RateLimits
from twinbook.gateway.sockets import Address, listening_socket
from twinbook.gateway.tasks import run_together
from twinbook.gateway.web import openapi
from twinbook.gateway.web.desk import WebDesk
from twinbook.gateway.web.door import Door, Guest
from twinbook.gateway.web.metrics import Metrics
from twinbook.gateway.web.problems import Code, Problem
from twinbook.gateway.web.relay import Relay
from twinbook.gateway.web.routes import Route, application, respond
from twinbook.gateway.web.store import open_store
from twinbook.gateway.web.streams import Streams
from twinbook.gateway.web.terms import Terms
from twinbook.gateway.web.trading import Trading
from twinbook.gateway.web.views import Health, InstrumentList, InstrumentView

log = logging.getLogger("twinbook.gateway")

MOST_HEADERS = 32
MOST_LINE_BYTES = 4096
READ_BUFFER_BYTES = 2**14
BACKLOG = 2048


@dataclass
class WebService:
    address: Address
    tls: ssl.SSLContext | None
    terms: Terms
    keys: Keys
    command_limits: RateLimits
    read_limits: RateLimits
    venue: bytes
    name: str
    folder: Path
    connect: Callable[..., AsyncClient]
    oldest_state: Callable[[], Matcher | None]
    """Gives the state at the start of a journal that has been shortened."""
    more_routes: Sequence[Route] = ()

    async def run(self) -> None:
        """Serve until cancelled."""
        scope.warm_up()
        with open_store(self.folder / "web.sqlite", self.venue, f"web/{self.name}") as store:
            relay, metrics = Relay(self.connect, store, self.terms, self.oldest_state), Metrics()
            door = Door(self.tls, self.terms, metrics)
            desk = WebDesk(relay, self.keys, self.command_limits, self.read_limits, metrics)
            streams = Streams(relay, desk, door, metrics, self.connect)
            _watch(metrics, relay, door, streams)
            routes = [*Trading(desk, door, streams).routes, *self.more_routes]
            app = application(Overview(relay, metrics, routes).routes, metrics)
            await run_together(self._serve(app, door), relay.run(), door.run(), streams.run())

    async def _serve(self, app: web.Application, door: Door) -> None:
        # asyncio would give every TLS connection in the process a buffer of 256 KiB.
        asyncio.sslproto.SSLProtocol.max_size = READ_BUFFER_BYTES
        silent = logging.Logger("aiohttp", logging.CRITICAL)  # it quotes bad headers, keys and all
        runner = web.AppRunner(
            app,
            access_log=None,
            logger=silent,
            shutdown_timeout=0.1,
            max_headers=MOST_HEADERS,
            max_line_size=MOST_LINE_BYTES,
            max_field_size=MOST_LINE_BYTES,
            read_bufsize=READ_BUFFER_BYTES,
            auto_decompress=False,
            lingering_time=1.0,
        )
        await runner.setup()
        make_server = runner.server
        assert make_server is not None
        listener = await asyncio.get_running_loop().create_server(
            lambda: Guest(door, make_server), sock=listening_socket(self.address), backlog=BACKLOG
        )
        log.info("%s serves %s on %s", self.name, "HTTPS" if self.tls else "HTTP", self.address)
        try:
            await asyncio.Future()
        finally:
            listener.close()
            door.close()
            await runner.cleanup()


class Overview:
    """The routes that describe the venue and the gateway. They need no key."""

    def __init__(self, relay: Relay, metrics: Metrics, others: list[Route]) -> None:
        self._relay = relay
        self._metrics = metrics
        self.routes = [
            *others,
            Route("GET", "/v1/instruments", self.list_instruments, InstrumentList, needs_key=False),
            Route("GET", "/healthz", self.health, Health, needs_key=False),
            Route("GET", "/metrics", self.metrics, needs_key=False),
            Route("GET", "/openapi.json", self.description, needs_key=False),
        ]
        self._description = openapi.describe(self.routes)

    async def list_instruments(self, _: web.Request) -> web.Response:
        """List the instruments."""
        await self._relay.until_caught_up()
        views = [
            InstrumentView(symbol=each.symbol, tick=str(each.tick), lot=str(each.lot))
            for each in self._relay.catalog.instruments
        ]
        return respond(InstrumentList(instruments=views))

    async def health(self, _: web.Request) -> web.Response:
        """Tell whether an order would reach a trading primary now: 200 if so, and else 503."""
        relay = self._relay
        if relay.trouble:
            raise Problem(Code.UNAVAILABLE, relay.trouble)
        return respond(Health(status="ok", seq=relay.history.seq, epoch=relay.client.epoch))

    async def metrics(self, _: web.Request) -> web.Response:
        """Show the gateway's metrics, in Prometheus's text format."""
        text = generate_latest(self._metrics.registry)
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def description(self, _: web.Request) -> web.Response:
        """Describe this API in OpenAPI 3.1."""
        return respond(self._description)


def _watch(metrics: Metrics, relay: Relay, door: Door, streams: Streams) -> None:
    metrics.watch("ready", "1 while orders can reach a trading primary", lambda: not relay.trouble)
    metrics.watch("seq", "The last command whose events have come", lambda: relay.history.seq)
    metrics.watch("epoch", "The epoch of the primary", lambda: relay.client.epoch)
    metrics.watch("live_orders", "Live orders of every account", lambda: len(relay.orders))
    metrics.watch("commands_in_flight", "Web commands not yet answered", lambda: relay.in_flight)
    metrics.watch("connections", "Open connections to the HTTP port", lambda: len(door))
    metrics.watch("streams", "Open private streams", lambda: len(streams))
