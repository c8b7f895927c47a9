from contextlib import closing

import pytest

from tests.gateway.fix.rig import Pair, Rig
from twinbook.engine.model.catalog import Instrument


@pytest.fixture
def two_partitions(tmp_path):
    """A rig whose first partition has A and C, and whose second has B."""
    accounts = ("trader", "other", "fund")
    first = Pair("p1", [Instrument.of("A", 1), Instrument.of("C", 1)], accounts)
    with closing(Rig(tmp_path, first, Pair("p2", [Instrument.of("B", 1)], accounts))) as rig:
        yield rig
