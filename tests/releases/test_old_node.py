"""This release's client and read-only key beside a node of release 0.1.0."""

import pytest

from tests.ops.pairs import connect, keep_only_a
from tests.releases.test_upgrade import old_python, venue  # noqa: F401
from twinbook.engine.errors import InputError
from twinbook.ops.console import make_poller

pytestmark = pytest.mark.slow


def test_an_old_node_starts_beside_a_read_only_key_and_queries_fail_clearly(venue):  # noqa: F811
    keep_only_a(venue)
    venue.said("key", "add", "--role", "read-only")
    venue.start_old("a")
    with connect(venue) as client:
        for call in (client.orders, client.positions, client.depth):
            with pytest.raises(InputError, match=r"runs release 0\.1\.0"):
                call()
        assert client.submit(1, "buy", 10, 1)[0].event == "accepted"
    assert "turned away" not in venue.log("a")

    poller = make_poller(venue.venue.settings)
    venue.cleanup.callback(poller.close)

    def is_shown():
        poller.poll()
        return [each.pair["state"] for each in poller.samples.values()] == ["trading"]

    venue.wait(is_shown, "the console to fall back on the operator's key")
