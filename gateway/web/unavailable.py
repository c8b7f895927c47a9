"""A stand-in server for the HTTP port, which says why the gateway is serving nothing."""

import asyncio
import ssl
from collections.abc import Collection
from contextlib import closing, suppress

from aiohttp import web

from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.origins import Origins
from twinbook.gateway.http.routing import respond
from twinbook.gateway.web.service import SILENT
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.reactor import listening_socket

KEEPALIVE_S = 5.0


async def serve_unavailable(
    address: Address,
    tls: ssl.SSLContext | None,
    reason: str,
    allowed_origins: Collection[str] | None = None,
) -> None:
    """Answer 503 to all but `/livez`, until cancelled."""
    error, origins = ApiError(Code.UNAVAILABLE, reason), Origins(allowed_origins)

    async def answer(request: web.BaseRequest) -> web.Response:
        is_alive = request.path == "/livez"
        response = respond({"status": "ok"}) if is_alive else respond(error.body, error.code.status)
        with suppress(ApiError):
            if (preflight := origins.screen(request)) is not None:
                response = preflight
        origins.label(request, response)
        response.force_close()
        return response

    server = web.Server(answer, logger=SILENT, access_log=None, keepalive_timeout=KEEPALIVE_S)
    loop = asyncio.get_running_loop()
    with closing(await loop.create_server(server, sock=listening_socket(address), ssl=tls)):
        try:
            await asyncio.Future()
        finally:
            await server.shutdown(timeout=0.1)
