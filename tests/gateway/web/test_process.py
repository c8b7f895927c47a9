"""How a gateway starts, and why it will not."""

import socket

from tests.gateway.gateways import GATEWAY, GatewayVenue


def test_it_says_why_it_cannot_listen(tmp_path):
    with GatewayVenue(tmp_path) as scratch:
        address = scratch.venue.settings.gateway().http
        with socket.create_server(address):
            scratch.start(GATEWAY)
            assert scratch.wait_for_exit(GATEWAY) == 1
        assert f"twinbook: cannot listen on {address}" in scratch.log(GATEWAY)
        scratch.edit(str(address), f"0.0.0.0:{address.port}")
        scratch.start(GATEWAY)
        assert scratch.wait_for_exit(GATEWAY) == 2
        assert "allow_plaintext" in scratch.log(GATEWAY)
