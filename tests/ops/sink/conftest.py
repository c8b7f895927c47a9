"""One PostgreSQL server for all the sink's tests, and an empty database for each."""

import pytest

from twinbook.ops.sink.scratch_server import ScratchServer, find_programs


@pytest.fixture(scope="session")
def server():
    if not find_programs():
        pytest.skip("PostgreSQL is not installed")
    with ScratchServer() as running:
        yield running


@pytest.fixture
def url(server):
    return server.new_database()
