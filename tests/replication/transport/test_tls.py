"""Two ends of a TLS connection, joined in memory."""

import ssl

import pytest

from tests.certificates import write_certificates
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
