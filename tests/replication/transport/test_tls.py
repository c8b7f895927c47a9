"""Two ends of a TLS connection, joined in memory."""

import socket
import ssl

import pytest

from tests.certificates import write_certificates
from tests.gateway.gateways import GATEWAY, GatewayVenue
from twinbook.ops.doctor.target import addresses_of
from twinbook.replication.transport.tls import Tunnel, client_context, server_context


def test_bytes_after_the_end_of_a_stream_are_refused_and_not_piled_up(tmp_path):
    write_certificates(tmp_path)
    caller = Tunnel(client_context(tmp_path / "ca.pem"), "127.0.0.1")
    listener, heard = Tunnel(server_context(tmp_path / "cert.pem", tmp_path / "key.pem")), []
    while not listener.is_established:
        caller.decrypt(listener.encrypt(), heard.append)
        listener.decrypt(caller.encrypt(), heard.append)
    for byte in caller.encrypt(b"last words") + caller.close():
        listener.decrypt(bytes([byte]), heard.append)
    assert heard == [b"last words"]
    with pytest.raises(ssl.SSLError, match="follow the end"):
        listener.decrypt(b"more", heard.append)


def has_ticket(address, context, request):
    """Tickets would come before the listener's answer to a request, or its hang-up."""
    plain = socket.create_connection(address, 60)
    with context.wrap_socket(plain, server_hostname=address.host) as stream:
        stream.sendall(request)
        stream.recv(1)
        assert stream.version() == "TLSv1.3"
        return stream.session.has_ticket


def test_no_listener_sends_session_tickets(tmp_path):
    """A ticket can break a client that writes on one thread and reads on another."""
    with GatewayVenue(tmp_path) as scratch:
        context = client_context(write_certificates(tmp_path)[0])
        scratch.edit("", '[tls]\nca_file = "ca.pem"\ncert_file = "cert.pem"\nkey_file = "key.pem"')
        scratch.start_all()
        settings = scratch.venue.settings
        listeners = addresses_of(settings.node("a")) | addresses_of(settings.gateway(GATEWAY))
        assert listeners.keys() == {"clients", "replication", "heartbeat", "metrics", "fix", "http"}
        for name, address in listeners.items():
            assert not has_ticket(address, context, b"GET /healthz HTTP/1.0\r\n\r\n"), name
