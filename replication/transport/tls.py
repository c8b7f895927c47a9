"""TLS for a connection, with no I/O of its own."""

import ssl
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.journal.disk import Bytes
from twinbook.replication.transport.link import Link

CHUNK_BYTES = 2**18
RECORD_BYTES = 2**14  # the most that TLS puts in one


def server_context(cert_file: Path, key_file: Path) -> ssl.SSLContext:
    """Return the context of a listener. Callers prove who they are with keys, not certificates."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    # A ticket comes after the handshake, and races with the first write of a client that reads on
    # another thread.
    context.num_tickets = 0
    try:
        context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise InputError(
            f"cannot load the certificate {cert_file} and {key_file}: {error}"
        ) from None
    return context


def client_context(ca_file: Path | None) -> ssl.SSLContext:
    """Return a context that checks a listener's certificate and its host name."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot load the certificate authority {ca_file}: {error}") from None


class Tunnel:
    """One end of a TLS connection. Its calls raise ssl.SSLError."""

    def __init__(self, context: ssl.SSLContext, host: str | None = None) -> None:
        """`host` is the name that was dialled, or None at the listener."""
        self.is_established = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, host is None, host)

    def decrypt(self, data: Bytes, take: Callable[[bytes], None]) -> None:
        """Take bytes from the socket, and hand on what they say. `encrypt` may have an answer."""
        if len(data):
            self._incoming.write(data)
        with suppress(ssl.SSLWantReadError, ssl.SSLZeroReturnError):
            if not self.is_established:
                self._tls.do_handshake()
                self.is_established = True
            while plain := self._tls.read(RECORD_BYTES):
                take(plain)
        if self._incoming.pending:  # nothing would ever read them
            raise ssl.SSLError(ssl.SSL_ERROR_SSL, "bytes follow the end of the TLS stream")

    def encrypt(self, data: Bytes = b"") -> bytes:
        """Return all that is due to the socket, the handshake's bytes included."""
        if len(data):
            self._tls.write(data)
        return self._outgoing.read()

    def close(self) -> bytes:
        """Return the bytes that tell the other end that no more will come."""
        with suppress(ssl.SSLError):  # it does not wait for the answer
            self._tls.unwrap()
        return self._outgoing.read()


class Cipher:
    """The TLS layer between a link and its socket. Its calls raise ssl.SSLError."""

    def __init__(self, context: ssl.SSLContext, link: Link, host: str | None) -> None:
        """`host` is the name that was dialled, or None at the listener."""
        self._link = link
        self._tunnel = Tunnel(context, host)
        self.wire = Link()  # its `outgoing` holds what is ready for the socket
        self.decrypt(b"")

    def decrypt(self, data: Bytes) -> None:
        """Take bytes from the socket, and feed the link what they say."""
        self._tunnel.decrypt(data, self._link.feed)
        self.wire.put(self._tunnel.encrypt())

    def encrypt(self) -> bool:
        """Move some of what the link holds to `wire`, so that a slow socket still pushes back.

        Return whether the logic waited for that.
        """
        link, freed = self._link, False
        while self.has_more and self.wire.backlog < CHUNK_BYTES:
            chunk = bytearray()
            while link.outgoing and len(chunk) < CHUNK_BYTES:
                part = link.outgoing[0][:CHUNK_BYTES]
                chunk += part
                freed |= link.mark_sent(len(part))
            self.wire.put(self._tunnel.encrypt(chunk))
        return freed

    @property
    def has_more(self) -> bool:
        """Whether `encrypt` has anything to do."""
        return self._tunnel.is_established and bool(self._link.outgoing)
