"""The routes that describe the venue and the gateway. They need no key."""

from functools import partial

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from twinbook.engine.model.catalog import Catalog
from twinbook.gateway.http import examples, openapi, pages
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.http.responses import (
    Health,
    Index,
    InstrumentList,
    Liveness,
    PartitionHealth,
    instrument_view,
    to_json,
)
from twinbook.gateway.http.routing import HTML, JSON, Route, respond
from twinbook.gateway.web.router import OrderRouter

INDEX = Index(
    name="twinbook",
    paths={
        "/docs": "The API's documentation",
        "/openapi.json": "The same in OpenAPI 3.1",
        "/console": "The operator's console",
        "/v1/instruments": "What can be traded",
        "/healthz": "Whether the venue is trading",
        "/metrics": "The gateway's metrics, for Prometheus",
    },
)


class PublicRoutes:
    """The HTTP handlers for instruments, health checks, metrics and the API's documentation."""

    def __init__(self, router: OrderRouter, metrics: Metrics, others: list[Route]) -> None:
        self._router = router
        self._metrics = metrics
        self._listed: tuple[list[tuple[Catalog, int, int, int]], str] = [], ""
        get = partial(Route, "GET", needs_key=False)
        self.routes = [
            *others,
            get(
                "/v1/instruments",
                self.list_instruments,
                InstrumentList,
                example=examples.INSTRUMENTS,
            ),
            get("/healthz", self.health, Health, example=examples.HEALTH),
            get("/readyz", self.readiness, Health, example=examples.HEALTH),
            get("/livez", self.liveness, Liveness, example={"status": "ok"}),
            get("/metrics", self.metrics, media_types=("text/plain",)),
            get("/", self.index, Index, example=INDEX, media_types=(HTML,)),
            get("/docs", self.documentation, media_types=(HTML,)),
            get("/openapi.json", self.description, media_types=(JSON,)),
        ]
        description = openapi.describe(self.routes)
        self._description, self._docs = to_json(description), pages.docs_page(description)

    async def list_instruments(self, _: web.Request) -> web.Response:
        """List the instruments that have not been delisted."""
        links = await self._router.current()
        catalogs = [
            (each, len(each.instruments), len(each.delisted), len(each.funded))
            for each in (link.catalog for link in links)
        ]
        if catalogs != self._listed[0]:  # anyone may ask, and thousands take long to format
            views = [
                instrument_view(link.catalog, number, link.label)
                for link in links
                for number in link.catalog.listed()
            ]
            listed = InstrumentList(instruments=views)
            if missing := self._router.missing(links):
                listed["missing"] = missing
            self._listed = catalogs, to_json(listed)
        return web.Response(text=self._listed[1], content_type=JSON)

    async def health(self, _: web.Request) -> web.Response:
        """Tell whether an order would reach a trading primary now: 200 if so, and else 503.

        One partition that trades is enough, so that a load balancer keeps the gateway for it.
        """
        links = self._router.links
        errors = [link.error for link in links]
        if all(errors):
            raise ApiError(Code.UNAVAILABLE, "; ".join(errors))
        health = Health(status="degraded" if any(errors) else "ok", seq=self._router.position)
        if self._router.partitions.is_partitioned:
            health["partitions"] = {
                link.partition.name: PartitionHealth(
                    status=link.error or "ok", seq=link.buffer.seq, epoch=link.client.epoch
                )
                for link in links
            }
        else:
            health["epoch"] = links[0].client.epoch
        return respond(health)

    async def readiness(self, request: web.Request) -> web.Response:
        """Answer as /healthz does."""
        return await self.health(request)

    async def liveness(self, _: web.Request) -> web.Response:
        """Answer 200 for as long as the gateway runs, whatever the state of the venue."""
        return respond({"status": "ok"})

    async def metrics(self, _: web.Request) -> web.Response:
        """Show the gateway's metrics, in Prometheus's text format."""
        text = generate_latest(self._metrics.registry)
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def description(self, _: web.Request) -> web.Response:
        """Describe this API in OpenAPI 3.1."""
        return web.Response(text=self._description, content_type=JSON)

    async def documentation(self, _: web.Request) -> web.Response:
        """Read about this API, in a browser."""
        return pages.respond_with_page(self._docs)

    async def index(self, request: web.Request) -> web.Response:
        """List the paths to begin with: as a page for a browser, and otherwise in JSON."""
        if HTML in request.headers.get("Accept", ""):
            response = pages.respond_with_page(pages.index_page(INDEX["paths"]))
        else:
            response = respond(INDEX)
        response.headers["Vary"] = "Accept"
        return response
