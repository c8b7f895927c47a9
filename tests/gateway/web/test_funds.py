"""Balances and fees over HTTP."""

from tests.gateway.gateways import GatewayVenue
from tests.gateway.web.users import User, events_until
from twinbook.engine.model import fund_commands
from twinbook.engine.records import Action

FUNDED = """
[[instruments]]
symbol = "BTC-USD"
tick = "1"
lot = "1"
base = "BTC"
quote = "USD"
maker_fee_percent = "-0.01"
taker_fee_percent = "0.05"
"""


def balances(user, **params):
    listed = user.get("/v1/balances", **params)["balances"]
    return {each["asset"]: (each["total"], each["held"], each["available"]) for each in listed}


def test_each_party_sees_its_own_balances_and_fees(tmp_path):
    with GatewayVenue(tmp_path) as scratch:
        scratch.edit("", FUNDED)
        scratch.start_all()
        buyer, seller = User(scratch).wait_for_health(), User(scratch, "other")
        assert buyer.get("/v1/instruments")["instruments"][-1].items() >= {
            ("base", "BTC"),
            ("quote", "USD"),
        }
        assert balances(buyer) == {}
        assert buyer.post("b", symbol="BTC-USD").json()["error"] == "insufficient_funds"
        with seller.stream() as stream, scratch.venue.connect_as_operator() as operator:
            for terms in [("trader", "USD", 20_000, "r1"), ("other", "BTC", 3, "r2")]:
                operator.process(fund_commands.movement(operator.catalog, Action.DEPOSIT, *terms))
            seller.post("s", "sell", "10000", "2", symbol="BTC-USD")
            taken = buyer.post("b", "buy", "10000", symbol="BTC-USD").json()["events"][-1]
            seller.post("end", tif="ioc")
            deposit, _, made, *_ = events_until(stream, "end")[0]
        assert [deposit[name] for name in ("event", "asset", "amount", "ref")] == [
            "deposited",
            "BTC",
            "3",
            "r2",
        ]
        assert (taken["fee"], taken["asset"], "maker_fee" in taken) == ("5", "USD", False)
        assert (made["maker_fee"], "fee" in made) == ("-1", False)
        for user, fee in [(buyer, "5"), (seller, "-1")]:
            (fill,) = user.get("/v1/history/fills")["fills"]
            assert (fill["fee"], fill["asset"]) == (fee, "USD")
        assert balances(seller) == {"BTC": ("2", "1", "1"), "USD": ("10001", "0", "10001")}
        assert balances(buyer, asset="USD") == {"USD": ("9995", "0", "9995")}
        assert buyer.call("GET", "/v1/balances?account=other").status_code == 403
