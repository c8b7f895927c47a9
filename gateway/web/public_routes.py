"""The routes that describe the venue and the gateway. They need no key."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from twinbook.engine.model.catalog import Catalog
from twinbook.gateway.http import openapi
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.http.responses import (
    Health,
    InstrumentList,
    PartitionHealth,
    instrument_view,
    to_json,
)
from twinbook.gateway.http.routing import JSON, Route, respond
from twinbook.gateway.web.router import OrderRouter


class PublicRoutes:
    """The HTTP handlers for instruments, health checks, metrics and the OpenAPI document."""

    def __init__(self, router: OrderRouter, metrics: Metrics, others: list[Route]) -> None:
        self._router = router
        self._metrics = metrics
        self._listed: tuple[list[tuple[Catalog, int, int]], str] = [], ""
        self.routes = [
            *others,
            Route("GET", "/v1/instruments", self.list_instruments, InstrumentList, needs_key=False),
            Route("GET", "/healthz", self.health, Health, needs_key=False),
            Route("GET", "/readyz", self.readiness, Health, needs_key=False),
            Route("GET", "/livez", self.liveness, needs_key=False),
            Route("GET", "/metrics", self.metrics, needs_key=False),
            Route("GET", "/openapi.json", self.description, needs_key=False),
        ]
        self._description = openapi.describe(self.routes)

    async def list_instruments(self, _: web.Request) -> web.Response:
        """List the instruments that have not been delisted."""
        links = await self._router.current()
        catalogs = [
            (link.catalog, len(link.catalog.instruments), len(link.catalog.delisted))
            for link in links
        ]
        if catalogs != self._listed[0]:  # anyone may ask, and thousands take long to format
            views = [
                instrument_view(each, link.label)
                for link in links
                for each in link.catalog.listed().values()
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
        return respond(self._description)
