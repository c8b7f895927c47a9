"""The console on the gateway's HTTP port. Its files are public; its data needs a key."""

import asyncio
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from importlib import resources
from pathlib import Path

from aiohttp import web
from prometheus_client.core import GaugeMetricFamily, Metric
from typing_extensions import TypedDict

from twinbook.gateway.console.venue_poller import VenuePoller
from twinbook.gateway.console.views import DOWN, PairView, Past
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.requests import Body
from twinbook.gateway.http.routing import HTML, Route, read_bearer, read_query, respond
from twinbook.replication.access.keys import VENUE_ROLES, Keys

PAGE = "index.html"
CONTENT_TYPES = {
    ".html": HTML,
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Choice(Body):
    partition: str | None = None


class ConsoleView(TypedDict):
    """Every pair as it is now, and the past of one."""

    gateway: str
    pairs: list[PairView]
    partition: str
    past: Past


class ConsoleService:
    """The console's HTTP handlers, its polling loop, and the metrics of reachable nodes."""

    def __init__(self, name: str, folder: Path, keys: Keys, poller: VenuePoller) -> None:
        self._name = name
        self._folder = folder
        self._keys = keys
        self._poller = poller
        static = resources.files(__package__) / "static"
        self._files = {each.name: each.read_bytes() for each in static.iterdir()}
        self.routes = [
            Route("GET", "/console", self.console_page, needs_key=False, media_types=(HTML,)),
            Route(
                "GET",
                "/console/{file}",
                self.console_file,
                needs_key=False,
                media_types=tuple(CONTENT_TYPES.values()),
            ),
            Route("GET", "/v1/console", self.console_state, ConsoleView, Choice),
        ]

    async def run(self) -> None:
        """Poll the nodes until cancelled."""
        loop = asyncio.get_running_loop()
        with closing(self._poller), ThreadPoolExecutor(1, "console-poller") as thread:
            while True:
                await loop.run_in_executor(thread, self._poller.poll)

    async def console_page(self, _: web.Request) -> web.Response:
        """Open the operator's console, in a browser."""
        return self._file(PAGE)

    async def console_file(self, request: web.Request) -> web.Response:
        """Get one of the console's scripts or styles."""
        return self._file(request.match_info["file"])

    async def console_state(self, request: web.Request) -> web.Response:
        """Show the operator every pair, and one's last five minutes and timeline."""
        self._require_venue_key(request)
        samples = self._poller.samples
        partition = read_query(request, Choice).partition or next(iter(samples))
        if partition not in samples:
            raise ApiError(Code.NOT_FOUND, f"there is no partition {partition[:64]!r}")
        pairs, past = [each.pair for each in samples.values()], samples[partition].past
        return respond(ConsoleView(gateway=self._name, pairs=pairs, partition=partition, past=past))

    def collect(self) -> Iterator[Metric]:
        """Yield the gateway's metrics of the nodes that it can reach, and of its own disk."""
        reached = GaugeMetricFamily(
            "twinbook_gateway_node_up", "1 while a node answers", labels=["partition", "node"]
        )
        for partition, sample in self._poller.samples.items():
            for node in sample.pair["nodes"]:
                reached.add_metric([partition, node["name"]], node["role"] != DOWN)
        yield reached
        yield GaugeMetricFamily(
            "twinbook_gateway_disk_free_bytes",
            "Free on the data folder's disk",
            shutil.disk_usage(self._folder).free,
        )

    def _require_venue_key(self, request: web.Request) -> None:
        key = self._keys.find(read_bearer(request.headers))
        if key is None:
            raise ApiError(Code.UNAUTHORIZED, "the key is wrong, or has been revoked")
        if key.role not in VENUE_ROLES:
            raise ApiError(Code.FORBIDDEN, "the console needs an operator's key or a read-only key")

    def _file(self, name: str) -> web.Response:
        if name not in self._files:
            raise ApiError(Code.NOT_FOUND, "the console has no such file; it is at /console")
        kind = CONTENT_TYPES[Path(name).suffix]
        return web.Response(
            body=self._files[name], content_type=kind, charset="utf-8", headers=HEADERS
        )
