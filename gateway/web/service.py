"""The gateway's HTTP and WebSocket port."""

import logging
import ssl
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from aiohttp import web
from prometheus_client.registry import Collector

from twinbook.gateway.http.budget import WorkBudget
from twinbook.gateway.http.connections import ConnectionLimiter, DirectRoute, HttpConnection, accept
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.http.origins import Origins
from twinbook.gateway.http.partitions import Partitions
from twinbook.gateway.http.routing import Route, application, direct_route
from twinbook.gateway.tasks import run_together
from twinbook.gateway.upstream import Partition
from twinbook.gateway.web import order_changes
from twinbook.gateway.web.balances import BalanceRoutes
from twinbook.gateway.web.history import recorder
from twinbook.gateway.web.history.follower import HistoryFollower
from twinbook.gateway.web.history.queries import HistoryQueries
from twinbook.gateway.web.history.routes import HistoryRoutes
from twinbook.gateway.web.order_entry import WebOrderEntry
from twinbook.gateway.web.order_routes import OrderRoutes
from twinbook.gateway.web.private_stream import Streams
from twinbook.gateway.web.public_routes import PublicRoutes
from twinbook.gateway.web.router import OrderRouter
from twinbook.gateway.web.store import open_partition_store
from twinbook.gateway.web.venue_link import VenueLink
from twinbook.replication.access import entitlements
from twinbook.replication.access.keys import Keys
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.reactor import listening_socket

log = logging.getLogger("twinbook.gateway")
SILENT = logging.Logger("aiohttp", logging.CRITICAL)  # it quotes bad headers, keys and all

MAX_HEADERS = 32
MAX_LINE_BYTES = 4096
READ_BUFFER_BYTES = 2**14
BACKLOG = 2048
NEVER_S = 10**8  # aiohttp sees only some of a connection's requests, so the limiter times it


def warm_up() -> None:
    """Compile or load the service's compiled code, so that no request waits for that."""
    entitlements.warm_up()
    order_changes.warm_up()
    recorder.warm_up()


@dataclass
class WebService:
    """The service on the HTTP port: its settings, and the wiring of its routes and links."""

    address: Address
    tls: ssl.SSLContext | None
    limits: HttpLimits
    origins: Origins
    keys: Keys
    command_limits: RateLimits
    iceberg_limits: RateLimits
    read_limits: RateLimits
    name: str
    folder: Path
    partitions: Partitions
    first_symbol: str | None
    more_routes: Sequence[Route] = ()
    more_metrics: Sequence[Collector] = ()

    async def run(self) -> None:
        """Serve until cancelled."""
        with ExitStack() as stores:
            budget = WorkBudget()
            links = [self._open_link(each, stores, budget) for each in self.partitions.all]
            router = OrderRouter(
                self.partitions, links, self.first_symbol, self.limits.answer_timeout_s, budget
            )
            metrics = Metrics()
            limiter = ConnectionLimiter(self.tls, self.limits, metrics)
            order_entry = WebOrderEntry(
                router, self.keys, self.command_limits, self.read_limits, limiter, metrics
            )
            streams = Streams(router, order_entry, limiter, metrics)
            _add_gauges(metrics, links, limiter, streams)
            for collector in self.more_metrics:
                metrics.registry.register(collector)
            histories = [HistoryFollower(link, self.folder, self.limits) for link in links]
            queries = HistoryQueries(router, histories, self.limits.answer_timeout_s)
            order_routes = OrderRoutes(order_entry, limiter, streams)
            direct = direct_route("POST /v1/orders", order_routes.enter_plain_order, metrics)
            routes = [
                *order_routes.routes,
                *HistoryRoutes(order_entry, queries).routes,
                *BalanceRoutes(router, order_entry, self.limits.answer_timeout_s).routes,
                *self.more_routes,
            ]
            app = application(PublicRoutes(router, metrics, routes).routes, self.origins, metrics)
            runs = [link.run() for link in links] + [each.run() for each in histories]
            await run_together(
                self._serve(app, limiter, direct), *runs, limiter.run(), streams.run()
            )

    def _open_link(self, partition: Partition, stores: ExitStack, budget: WorkBudget) -> VenueLink:
        store = stores.enter_context(open_partition_store(self.folder, partition, self.name))
        label = self.partitions.label(partition)
        return VenueLink(partition, label, store, self.limits, self.iceberg_limits, budget)

    async def _serve(
        self, app: web.Application, limiter: ConnectionLimiter, direct: DirectRoute
    ) -> None:
        runner = web.AppRunner(
            app,
            access_log=None,
            logger=SILENT,
            shutdown_timeout=0.1,
            max_headers=MAX_HEADERS,
            max_line_size=MAX_LINE_BYTES,
            max_field_size=MAX_LINE_BYTES,
            read_bufsize=READ_BUFFER_BYTES,
            auto_decompress=False,
            lingering_time=1.0,
            keepalive_timeout=NEVER_S,
        )
        await runner.setup()
        make_server = runner.server
        assert make_server is not None
        try:
            with listening_socket(self.address) as listener:
                listener.listen(BACKLOG)
                scheme = "HTTPS" if self.tls else "HTTP"
                log.info("%s serves %s on %s", self.name, scheme, self.address)
                await accept(listener, lambda: HttpConnection(limiter, make_server(), direct))
        finally:
            limiter.close()
            await runner.cleanup()


def _add_gauges(
    metrics: Metrics, links: Sequence[VenueLink], limiter: ConnectionLimiter, streams: Streams
) -> None:
    def add_gauge(name: str, meaning: str, read: Callable[[VenueLink], float]) -> None:
        reads = {link.partition.name: partial(read, link) for link in links}
        metrics.add_partition_gauge(name, meaning, reads)

    add_gauge("ready", "1 while orders can reach a trading primary", lambda it: not it.error)
    add_gauge("seq", "The last command whose events have come", lambda it: it.buffer.seq)
    add_gauge("epoch", "The epoch of the primary", lambda it: it.client.epoch)
    add_gauge("live_orders", "Live orders of every account", lambda it: len(it.orders))
    add_gauge("commands_in_flight", "Web commands not yet answered", lambda it: it.in_flight)
    metrics.add_gauge("connections", "Open connections to the HTTP port", lambda: len(limiter))
    metrics.add_gauge("streams", "Open private streams", lambda: len(streams))
