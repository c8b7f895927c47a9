"""One venue of two partitions, with JSON logs. Each test leaves it in sync, in either's roles."""

import pytest

from tests.gateway.gateways import GatewayVenue
from tests.ops.pairs import LONG_TIMEOUTS


@pytest.fixture(scope="package")
def shared(tmp_path_factory):
    with GatewayVenue(tmp_path_factory.mktemp("monitoring"), None, partitions=2) as venue:
        venue.edit("durability =", 'log_format = "json"\ndurability =')
        venue.edit("", LONG_TIMEOUTS)
        venue.start_all()
        yield venue


@pytest.fixture
def live(shared):
    yield shared
    shared.start(*(name for name, each in shared.processes.items() if each.poll() is not None))
    shared.wait_until_paired()
    shared.wait_for_gateway()
