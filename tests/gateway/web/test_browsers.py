"""What a browser needs: allowed origins, an index, and pages that fetch nothing."""

import re
from urllib.parse import urlsplit

import pytest
from pydantic import ValidationError
from websockets.exceptions import InvalidStatus

from tests.gateway.web.users import message
from twinbook.ops.settings.web import WebSettings

ALLOWED, STRANGER = "https://app.example", "https://app.example.net"
ALLOW = "Access-Control-Allow-Origin"


def preflight(user, origin):
    headers = {"Origin": origin, "Access-Control-Request-Method": "PATCH", "Authorization": None}
    return user.call("OPTIONS", "/v1/orders/a", headers=headers)


def test_only_an_allowed_origin_passes_a_preflight(trader):
    passed, refused = preflight(trader, ALLOWED), preflight(trader, STRANGER)
    assert (passed.status_code, passed.headers[ALLOW]) == (204, ALLOWED)
    assert "PATCH" in passed.headers["Access-Control-Allow-Methods"]
    assert "Idempotency-Key" in passed.headers["Access-Control-Allow-Headers"]
    assert refused.status_code == 403 and ALLOW not in refused.headers
    assert "allowed_origins" in refused.json()["message"]


def test_answers_and_errors_can_be_read_by_an_allowed_origin_alone(trader):
    order = {"id": "a", "side": "buy", "price": "1", "qty": "1", "tif": "ioc"}
    for method, path, body in [
        ("POST", "/v1/orders", order),
        ("POST", "/v1/orders", {}),
        ("GET", "/none", None),
    ]:
        allowed, other = (
            trader.call(method, path, body, headers={"Origin": each})
            for each in (ALLOWED, STRANGER)
        )
        assert allowed.headers[ALLOW] == ALLOWED and ALLOW not in other.headers
        assert "Idempotent-Replayed" in allowed.headers["Access-Control-Expose-Headers"]
        assert allowed.headers["Vary"] == other.headers["Vary"] == "Origin"


def test_a_websocket_opens_for_allowed_origins_and_the_gateways_own(trader):
    for origin in (ALLOWED, f"http://{trader.address}", None):
        with trader.stream(origin=origin) as stream:
            assert message(stream)["type"] == "subscribed"
    with pytest.raises(InvalidStatus, match="403"):
        trader.stream(origin=STRANGER)


def test_an_origin_is_written_as_a_browser_sends_it():
    given = ["HTTPS://A.example:443/", "http://[::1]:8080", "*"]
    assert WebSettings(allowed_origins=given).allowed_origins == ("https://a.example", *given[1:])
    for wrong in ("a.example", "https://a.example/page", "https://*.example"):
        with pytest.raises(ValidationError, match="must be like"):
            WebSettings(allowed_origins=[wrong])


def test_the_index_leads_to_pages_that_exist(trader):
    page = trader.call("GET", "/", headers={"Accept": "text/html"}).text
    for path in trader.get("/")["paths"]:
        assert f'href=".{path}"' in page and trader.call("GET", path).ok
    for path in ("/console", "/docs"):
        assert urlsplit(trader.call("GET", f"{path}/").url).path == path


def test_the_docs_have_every_route_and_link_only_to_themselves(trader):
    page = trader.call("GET", "/docs").text
    assert all(f"</b> {path}</h2>" in page for path in trader.get("/openapi.json")["paths"])
    anchors = {f"#{name}" for name in re.findall(r'id="(\w+)"', page)}
    assert set(re.findall(r'(?:href|src)="([^"]*)"', page)) - anchors == {"data:,", "openapi.json"}
