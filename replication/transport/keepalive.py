"""The options of a TCP connection, and the check that its other host is still there.

Linux's TCP_USER_TIMEOUT overrides the count of keepalive probes, and also ends a live reader that
has stopped reading. One setting cannot give that reader 30 s and a silent host 10 s. So the kernel
keeps the longer limit, and we keep the shorter by asking it when it last heard from the host.
"""

import asyncio
import socket
import struct
import sys
from contextlib import suppress

SILENT_HOST_S = 10
STOPPED_READER_S = 30
RECHECK_S = 1.0
UNANSWERED = 2  # one probe or resend may just be on its way
TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    "TCP_NOTSENT_LOWAT": 2**18,  # what the kernel holds for a reader that has stopped
    "TCP_KEEPIDLE": 4,
    "TCP_KEEPINTVL": 2,
    "TCP_KEEPCNT": 3,  # with those two, SILENT_HOST_S on systems without TCP_USER_TIMEOUT
    "TCP_USER_TIMEOUT": STOPPED_READER_S * 1000,
}
# Of Linux's struct tcp_info: retransmits, probes, last_data_recv and last_ack_recv.
TCP_INFO = struct.Struct("2xBB48xII")


def tune(stream: socket.socket) -> None:
    """Have a connection send at once, and probe the other host while it is idle."""
    with suppress(OSError):
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in TCP_OPTIONS.items():
            if hasattr(socket, name):
                stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def next_check_s(stream: socket.socket) -> float | None:
    """Return how long to wait before asking again, or None if the other host has gone silent."""
    if sys.platform != "linux":
        return SILENT_HOST_S
    try:
        info = stream.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, TCP_INFO.size)
        resends, probes, since_data_ms, since_ack_ms = TCP_INFO.unpack(info)
    except (OSError, struct.error):  # an emulated kernel may not say
        return SILENT_HOST_S
    left_s: float = SILENT_HOST_S - min(since_data_ms, since_ack_ms) / 1000
    # A live reader with a full window is probed ever more seldom, but it answers each probe.
    if left_s <= 0 and max(resends, probes) >= UNANSWERED:
        return None
    return left_s if left_s > 0 else RECHECK_S


def keep_alive(transport: asyncio.Transport) -> None:
    """Tune an asyncio connection, and abort it once its other host has gone silent."""
    stream, loop = transport.get_extra_info("socket"), asyncio.get_running_loop()

    def check() -> None:
        if stream.fileno() < 0:
            return
        if (wait_s := next_check_s(stream)) is None:
            transport.abort()
        else:
            loop.call_later(wait_s, check)

    tune(stream)
    loop.call_later(SILENT_HOST_S, check)
