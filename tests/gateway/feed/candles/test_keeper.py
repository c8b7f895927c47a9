"""A real gateway's candles and ticker, against a replay of the journal."""

import json
import signal

import pytest

from tests.command_line import run
from tests.gateway.feed.candles import reference
from tests.gateway.feed.live import FeedVenue
from tests.gateway.gateways import GATEWAY
from tests.gateway.test_old_stores import back_up_nodes, restore_nodes
from tests.gateway.web.users import User, message, next_with
from twinbook import open_journal
from twinbook.journal.upkeep import delete_through
from twinbook.snapshot.data_folder import DataFolder

SYMBOLS = ("ACME", "BOLT")


@pytest.fixture
def scratch(tmp_path):
    with FeedVenue(tmp_path / "venue") as scratch:
        scratch.edit("", "[journal]\nsegment_bytes = 1048576")
        scratch.start_all()
        scratch.wait_for_feed()
        yield scratch
        assert "Traceback" not in scratch.log(GATEWAY)


def replayed(scratch):
    journal = open_journal(scratch.folder / scratch.venue.primary().name)
    return reference.standing_trades(journal.events(event=["trade", "busted", "delisted"]))


def check(scratch, trades):
    user, seq = User(scratch), scratch.venue.primary().seq

    def is_current():
        answer = user.call("GET", "/v1/ticker/ACME")
        return answer.ok and answer.json()["seq"] >= seq

    scratch.wait(is_current, "the candles")
    for symbol in SYMBOLS:
        for interval in reference.MINUTES:
            views = user.get(f"/v1/candles/{symbol}", interval=interval)["candles"]
            assert dict(map(reference.parsed, views)) == reference.candles(trades[symbol], interval)
        assert reference.parsed(user.get(f"/v1/ticker/{symbol}"))[1] == (
            reference.totals(trades[symbol])
        )


def stop_gateway(scratch):
    scratch.signal(GATEWAY, signal.SIGTERM)
    assert scratch.wait_for_exit(GATEWAY) == 0


@pytest.mark.slow
def test_candles_equal_a_replay_through_a_failover_a_crash_and_the_loss_of_their_file(scratch):
    scratch.trade(3000)
    highest = max(replayed(scratch)["ACME"], key=lambda each: each.price)
    run("admin", "bust", highest.trade_id, "-c", scratch.config)
    scratch.fail_over()
    scratch.trade(2000)
    check(scratch, replayed(scratch))
    scratch.kill(GATEWAY)
    scratch.trade(1000)
    scratch.start_gateway()
    check(scratch, replayed(scratch))
    stop_gateway(scratch)
    (scratch.folder / GATEWAY / "candles.sqlite").unlink()  # as release 0.1.0 leaves the folder
    scratch.start_gateway()
    scratch.trade(4000)
    check(scratch, replayed(scratch))
    stop_gateway(scratch)
    (scratch.folder / GATEWAY / "feed.npz").unlink()
    scratch.start_gateway()
    check(scratch, replayed(scratch))


@pytest.mark.slow
def test_candles_lose_what_the_venue_has_lost_and_outlast_its_journal(scratch, tmp_path):
    scratch.trade(1000)
    back_up_nodes(scratch, tmp_path)
    scratch.trade(2000)
    check(scratch, replayed(scratch))
    restore_nodes(scratch, tmp_path)
    scratch.wait(lambda: "the candles go on from" in scratch.log(GATEWAY), "a rebuilding")
    scratch.trade(15_000)
    check(scratch, trades := replayed(scratch))
    seq, _ = scratch.venue.take_snapshot()
    check(scratch, trades)
    stop_gateway(scratch)
    scratch.kill("a", "b")
    for name in "ab":
        delete_through(DataFolder(scratch.folder / name).journal, seq)
    (scratch.folder / GATEWAY / "feed.npz").unlink()
    scratch.start_all()
    check(scratch, trades)
    assert "market data begins anew" in scratch.log(GATEWAY)


def test_the_streams_and_routes_follow_a_symbol_that_is_listed_again(scratch):
    def trade(price):
        for side in ("buy", "sell"):
            scratch.wait(
                lambda side=side: user.post(side, side, price, "3", symbol="BOLT").ok, side
            )

    user = User(scratch).wait_for_health()
    with user.market(("ticker", "BOLT"), ("candles", "BOLT")) as stream:
        assert next_with(stream, channel="ticker")["close"] is None
        assert next_with(stream, channel="candles", interval="1m")["candles"] == []
        trade("10.25")
        assert next_with(stream, channel="ticker")["bid"] == ["10.25", "3", 1]
        assert next_with(stream, channel="ticker")["turnover"] == "30.75"
        (candle,) = next_with(stream, channel="candles")["candles"]
        assert user.get("/v1/candles/BOLT")["candles"] == [candle]
        for channel, interval in (("l1", "1m"), ("candles", "2m")):
            topic = {"channel": channel, "symbol": "BOLT", "interval": interval}
            stream.send(json.dumps({"type": "subscribe", **topic}))
            assert "interval" in next_with(stream, type="error")["message"]
        run("admin", "delist", "BOLT", "-c", scratch.config)
        assert next_with(stream, type="delisted")["channel"] == "ticker"
        assert message(stream)["type"] == "delisted"
    assert user.call("GET", "/v1/ticker/BOLT").status_code == 404
    run("admin", "add-instrument", "BOLT", "--tick", "0.5", "-c", scratch.config)
    trade("7.5")
    scratch.wait(lambda: user.call("GET", "/v1/ticker/BOLT").json().get("trades"), "the trade")
    (candle,) = user.get("/v1/candles/BOLT", interval="1w")["candles"]
    assert (candle["high"], candle["volume"]) == ("7.5", "3")
