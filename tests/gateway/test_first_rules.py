"""A gateway with the stores of release 0.1.0, while its venue moves to version 2 of the rules."""

import numpy as np
import pytest

from tests.command_line import run
from tests.gateway.feed.live import receive_until
from tests.gateway.gateways import GATEWAY
from tests.gateway.web.users import User
from tests.releases.conftest import RELEASES
from tests.releases.test_stored import reopened, stored  # noqa: F401 - fixtures
from twinbook.gateway.feed.itch.decoder import decode, split
from twinbook.gateway.feed.itch.receiver import MoldReceiver
from twinbook.gateway.feed.pipeline import Checkpoint

NEW_TERMS = {
    "at_open": {"tif": "at_open"},
    "at_close": {"tif": "at_close"},
    "decrement": {"stp": "decrement"},
    "min_qty": {"min_qty": 1},
    "trail": {"type": "trailing_stop", "price": None, "trail": 1},
    "quote_qty": {"type": "market", "price": None, "qty": None, "quote_qty": 12},
}


def published(scratch, count):
    itch = scratch.venue.settings.gateway(GATEWAY).itch
    with MoldReceiver(str(itch.to[0]), str(itch.retransmit)) as receiver:
        return receive_until(scratch, receiver, [], count)


@pytest.fixture
def release():
    return RELEASES[0]


@pytest.mark.slow
def test_new_terms_wait_for_the_upgrade_and_itch_goes_on_as_a_replay_would(reopened):  # noqa: F811
    reopened.start_all()
    user = User(reopened).wait_for_health()
    refusals = {name: user.post(name, once=name, **terms) for name, terms in NEW_TERMS.items()}
    for name, refusal in refusals.items():
        message = refusal.json()["message"]
        assert refusal.status_code == 400 and name in message and "admin upgrade" in message
    assert "admin upgrade" in user.call("PATCH", "/v1/orders/by-web", {"trail": 1}).text

    run("admin", "upgrade", "-c", reopened.config)
    reopened.wait(lambda: user.post("first", tif="at_close").ok, "the gateway to know")
    User(reopened, "other").post("offer", "sell", "10.5")
    for name, terms in NEW_TERMS.items():
        answer = user.post(name, once=name, **terms)
        assert answer.ok, answer.text
    trade_id = answer.json()["events"][1]["trade_id"]
    run("admin", "bust", trade_id, "-c", reopened.config)

    run("itch", reopened.folder / reopened.venue.primary().name, out := reopened.folder / "out")
    replayed = list(split(out.read_bytes()))
    assert decode(replayed[-1]).items() >= {"type": "B", "match": int(trade_id)}.items()
    assert published(reopened, len(replayed)) == replayed
    assert "begins anew" not in reopened.log(GATEWAY)

    reopened.stop(GATEWAY)
    with np.load(path := reopened.folder / GATEWAY / "feed.npz") as saved:
        as_first_release = {name: saved[name] for name in {*saved} - {"rules_version", "orders"}}
    np.savez(path, orders=Checkpoint().orders, **as_first_release)
    reopened.start_gateway()
    assert published(reopened, len(replayed)) == replayed
    assert "after the venue's upgrade" in reopened.log(GATEWAY)
    assert user.get("/v1/book/DEMO")["bids"]
