"""The session layer's own fixtures: an acceptor with no sockets, and a connection to it."""

import pytest

from tests.gateway.fix.peers import Echo


@pytest.fixture
def echo(tmp_path):
    echo = Echo(tmp_path)
    yield echo
    echo.store.close()


@pytest.fixture
def wire(echo):
    wire = echo.connect()
    wire.log_on()
    return wire
