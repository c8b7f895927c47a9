"""The other sites whose pages may use the API from a browser (CORS)."""

from collections.abc import Collection

from aiohttp import hdrs, web

from twinbook.gateway.http.errors import ApiError, Code

ANY = "*"
PREFLIGHT_HEADERS = {
    "Access-Control-Allow-Methods": "GET, POST, PATCH, DELETE",
    "Access-Control-Allow-Headers": "Authorization, Content-Type, Idempotency-Key",
    "Access-Control-Max-Age": "600",
}
EXPOSED_HEADERS = "Idempotent-Replayed, Retry-After"


class Origins:
    """The allowed origins. Keys travel in no cookie, so no answer allows credentials."""

    def __init__(self, allowed: Collection[str] | None) -> None:
        """With None, no other site may read an answer, but any may open a WebSocket."""
        self._allowed = allowed

    def screen(self, request: web.BaseRequest) -> web.Response | None:
        """Return the answer to a preflight. Refuse one, or a WebSocket, from a site not allowed."""
        headers = request.headers
        if (origin := headers.get(hdrs.ORIGIN)) is None:
            return None
        if request.method == hdrs.METH_OPTIONS and hdrs.ACCESS_CONTROL_REQUEST_METHOD in headers:
            self._require(origin)
            return web.Response(status=204, headers=PREFLIGHT_HEADERS)
        is_own = origin.partition("://")[2] == headers.get(hdrs.HOST)
        if hdrs.UPGRADE in headers and self._allowed is not None and not is_own:
            self._require(origin)
        return None

    def label(self, request: web.BaseRequest, response: web.StreamResponse) -> None:
        """Add the headers that let the request's page read a response, if its site is allowed."""
        if self._allowed and not response.prepared:
            response.headers[hdrs.VARY] = ", ".join(
                [*response.headers.getall(hdrs.VARY, ()), "Origin"]
            )
            if (origin := request.headers.get(hdrs.ORIGIN)) and self._allows(origin):
                shown = ANY if ANY in self._allowed else origin
                response.headers[hdrs.ACCESS_CONTROL_ALLOW_ORIGIN] = shown
                response.headers[hdrs.ACCESS_CONTROL_EXPOSE_HEADERS] = EXPOSED_HEADERS

    def _allows(self, origin: str) -> bool:
        return any(each in (ANY, origin) for each in self._allowed or ())

    def _require(self, origin: str) -> None:
        if not self._allows(origin):
            raise ApiError(
                Code.FORBIDDEN, f"{origin[:200]!a} is not among the gateway's `allowed_origins`"
            )
