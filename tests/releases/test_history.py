"""The history that a gateway of an earlier release gains."""

import twinbook
from tests.gateway.web.replayed import Replayed, summary_of
from tests.gateway.web.users import User
from tests.releases.test_stored import reopened, stored  # noqa: F401
from twinbook.ops.settings.reader import read_key


def test_a_gateway_gains_the_history_that_the_journal_holds(reopened):  # noqa: F811
    replayed = Replayed()
    replayed.take(twinbook.open_journal(reopened.folder / "a").events())
    reopened.start_all()
    web = User(reopened, key=read_key(reopened.venue.settings.operator_key_file)).wait_for_health()
    assert replayed.orders
    for account, expected in replayed.orders.items():
        page = web.get("/v1/history/orders", account=account)
        assert page["complete"] and [*map(summary_of, page["orders"])] == expected[:1000]
