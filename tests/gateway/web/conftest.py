"""The venue shared by all the tests that leave it whole."""

import pytest

from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User
from twinbook.engine.model.catalog import Instrument

INSTRUMENTS = (
    Instrument.of("DEMO", "0.01"),
    Instrument.of("BTC/USD", "0.5", "0.001"),
    *(Instrument.of(symbol, 1) for symbol in ("MAR", "JUN", "SEP" * 20)),
    Instrument.of("MAR-JUN", 1, legs=[("MAR", 1), ("JUN", -1)]),
)


@pytest.fixture(scope="package")
def scratch(tmp_path_factory):
    accounts = ("other", "limited")
    with GatewayVenue(tmp_path_factory.mktemp("web"), INSTRUMENTS, accounts) as scratch:
        scratch.set_gateway(
            "web = { request_timeout_ms = 1500, recent_events = 30000,"
            " connections = 200, connections_per_account = 20,"
            ' allowed_origins = ["https://App.example/", "http://localhost:8123"] }'
        )
        scratch.edit("", "[limits.accounts]\nlimited = 3")
        scratch.start_all()
        User(scratch).wait_for_health()
        scratch.wait(lambda: "market data is current" in scratch.log(GATEWAY), "market data")
        yield scratch


@pytest.fixture
def trader(scratch):
    """Each test leaves empty books, and a log with no traceback and no key."""
    yield User(scratch)
    for account in ("trader", "other"):
        with scratch.venue.connect([account]) as client:
            seq = client.mass_cancel()[-1].seq
    scratch.wait(lambda: User(scratch).get("/healthz")["seq"] >= seq, "the gateway to follow")
    assert "Traceback" not in scratch.log(GATEWAY)
    assert scratch.key() not in scratch.log(GATEWAY)


@pytest.fixture
def other(scratch, trader):
    return User(scratch, "other")
