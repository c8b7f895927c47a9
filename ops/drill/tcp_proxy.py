"""A TCP proxy that simulates a network cut: bytes stop, and neither end is told."""

import math
import socket
import threading
from contextlib import suppress

from twinbook.replication.transport.address import Address

CHUNK_BYTES = 2**18


class TcpProxy:
    """A proxy from a free loopback port to `target`, which can be cut and restored."""

    def __init__(self, target: Address) -> None:
        self._target = target
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = Address(*self._server.getsockname())
        self._allowance = math.inf
        self._changed = threading.Condition()
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def is_cut(self) -> bool:
        """Whether nothing passes."""
        return self._allowance <= 0

    def cut(self, after_bytes: float = 0) -> None:
        """Stop passing bytes, now or after about that many more."""
        with self._changed:
            self._allowance = after_bytes
            self._changed.notify_all()

    def restore(self) -> None:
        """Pass everything again, starting with what was held up."""
        self.cut(math.inf)

    def close(self) -> None:
        """Stop listening. Connections end with either of their ends."""
        self.restore()
        with self._server, suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._server.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        self._wait_for_allowance(0)
        with client, suppress(OSError), socket.create_connection(self._target) as upstream:
            for stream in (client, upstream):
                stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._forward, args=[upstream, client], daemon=True)
            back.start()
            self._forward(client, upstream)
            back.join()

    def _forward(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(CHUNK_BYTES):
                self._wait_for_allowance(len(data))
                sink.sendall(data)
        self._wait_for_allowance(0)
        for stream in (source, sink):
            with suppress(OSError):
                stream.shutdown(socket.SHUT_RDWR)

    def _wait_for_allowance(self, count: int) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self.is_cut)
            self._allowance -= count
