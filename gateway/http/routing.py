"""Route declarations, and the parsing, counting and error handling that all routes share."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, NamedTuple

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from twinbook.gateway.http import requests
from twinbook.gateway.http.connections import DirectRoute, HttpConnection
from twinbook.gateway.http.direct import PlainRequest, Reply
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.http.origins import Origins
from twinbook.gateway.http.responses import to_json

log = logging.getLogger("twinbook.gateway")

JSON = "application/json"
HTML = "text/html"
IDEMPOTENCY_HEADER = "Idempotency-Key"
REPLAYED_HEADER = "Idempotent-Replayed"

_HEADERS = {
    Code.UNAUTHORIZED: {"WWW-Authenticate": "Bearer"},
    Code.RATE_LIMITED: {"Retry-After": "1"},
    Code.UNAVAILABLE: {"Retry-After": "1"},
}
_CODES = {code.status: code for code in Code}


class Route(NamedTuple):
    """A method and path, with the handler and the types that the handler takes and returns.

    The handler's docstring goes into OpenAPI. A route that returns an `Outcome` runs a command.
    """

    method: str
    path: str
    handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    returns: Any = None  # the type of its JSON; with no media types either, it is a WebSocket
    query: type[requests.Body] | None = None
    body: type[requests.Body] | None = None
    needs_key: bool = True
    example: object = None  # of what it returns
    media_types: tuple[str, ...] = ()  # of any answers that `returns` does not describe


def respond(value: object, status: int = 200) -> web.Response:
    """Return a JSON response."""
    return web.Response(status=status, text=to_json(value), content_type=JSON)


def read_bearer(headers: Mapping[str, str]) -> str:
    """Return the secret in a request's Authorization header."""
    scheme, _, secret = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise ApiError(Code.UNAUTHORIZED, "send the header Authorization: Bearer KEY")
    return secret.strip()


def read_query(request: web.Request, kind: type[requests.AnyBody]) -> requests.AnyBody:
    """Read a request's parameters. A blank one is refused: it would widen a mass cancel."""
    for name, value in request.query.items():
        if not value or len(request.query.getall(name)) > 1:
            raise ApiError(Code.BAD_REQUEST, f"{name:.64}: must be given once, with a value")
    return requests.read(kind, dict(request.query))


async def read_body(
    request: web.Request, kind: type[requests.AnyBody], timeout_s: float
) -> requests.AnyBody:
    """Read a request's JSON."""
    too_large = ApiError(Code.TOO_LARGE, f"a body may have {requests.MAX_BODY_BYTES} bytes at most")
    if (request.content_length or 0) > requests.MAX_BODY_BYTES:
        raise too_large
    if request.query:
        raise ApiError(Code.BAD_REQUEST, "this request takes its fields in the body alone")
    try:
        if request.content.is_eof():  # so it needs no timer
            return requests.read(kind, await request.read())
        async with asyncio.timeout(timeout_s):
            return requests.read(kind, await request.read())
    except TimeoutError:
        raise ApiError(Code.TOO_SLOW, f"the body did not come within {timeout_s:g} s") from None
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except (web.RequestPayloadError, HttpProcessingError):
        raise ApiError(Code.BAD_REQUEST, "the body is not framed as its headers say") from None


def application(routes: Iterable[Route], origins: Origins, metrics: Metrics) -> web.Application:
    """Return an application that counts every request, and answers every failure in JSON."""

    @web.middleware
    async def count_request(request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = HttpConnection.of(request.transport)
        connection.begin_request()
        try:
            response = await _answer(request, handler, origins)
        finally:
            connection.end_request()
            connection.note_server_task()
        origins.label(request, response)
        resource = request.match_info.route.resource
        route = f"{request.method} {resource.canonical}" if resource else "other"
        metrics.requests[route, response.status] += 1
        return response

    app = web.Application(middlewares=[count_request], client_max_size=requests.MAX_BODY_BYTES + 1)
    for route in routes:
        if HTML in route.media_types and route.path != "/":  # a page's links are relative to it
            app.router.add_get(f"{route.path}/", _without_slash)
        # An id or a symbol may hold any character, a slash included.
        app.router.add_route(route.method, route.path.replace("}", ":.+}"), route.handler)
    return app


def direct_route(
    route: str,
    handler: Callable[[HttpConnection, PlainRequest], Awaitable[Reply]],
    metrics: Metrics,
) -> DirectRoute:
    """Return a route of the direct path, which counts and fails as those of `application` do."""

    async def answer(connection: HttpConnection, request: PlainRequest) -> Reply:
        connection.begin_request()
        try:
            reply = await handler(connection, request)
        except Exception as fault:
            error = fault if isinstance(fault, ApiError) else _internal_error()
            reply = Reply(error.code.status, to_json(error.body), _HEADERS.get(error.code, {}))
        connection.end_request()
        metrics.requests[route, reply.status] += 1
        return reply

    return DirectRoute(route, answer)


async def _without_slash(request: web.Request) -> web.Response:
    return web.Response(status=308, headers={"Location": f"..{request.path.rstrip('/')}"})


async def _answer(request: web.Request, handler: Handler, origins: Origins) -> web.StreamResponse:
    try:
        preflight = origins.screen(request)
        return await handler(request) if preflight is None else preflight
    except ApiError as error:
        return _failure(error)
    except web.HTTPException as error:
        code = _CODES.get(error.status, Code.BAD_REQUEST)
        response = _failure(
            ApiError(code, f"{error.reason.lower()}; /docs and /openapi.json list the paths")
        )
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    except ConnectionError:
        return _failure(ApiError(Code.BAD_REQUEST, "the connection was lost"))
    except Exception:
        return _failure(_internal_error())


def _internal_error() -> ApiError:
    log.exception("a web request failed")
    return ApiError(Code.INTERNAL, "the gateway failed; its log says why")


def _failure(error: ApiError) -> web.Response:
    response = respond(error.body, error.code.status)
    response.headers.update(_HEADERS.get(error.code, {}))
    if error.code in (Code.TOO_SLOW, Code.TOO_LARGE):
        response.force_close()
    return response
