"""The readiness notification for systemd, so that `systemctl start` waits for recovery."""

import logging
import os
import socket

log = logging.getLogger("twinbook.node")


def ready() -> None:
    """Send `READY=1`, as sd_notify(3) does, if a service manager has asked for that."""
    address = os.environ.pop("NOTIFY_SOCKET", "")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot tell the service manager at %s: %s", address, error.strerror)
