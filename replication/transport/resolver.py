"""The resolver of host names. It looks them up in background threads, so no loop ever waits."""

import functools
import ipaddress
import logging
import math
import os
import socket
import threading
import time
from typing import Any, NamedTuple

log = logging.getLogger("twinbook.resolver")

FRESH_S = 0.5  # the least time between two lookups of one name
OVERDUE_S = 1.5  # less than callers wait for a node, so that their errors can blame the name
POLL_S = 0.01
MAX_NAMES = 1024
ADVICE = "correct the name, or add it to the name service or /etc/hosts"


class HostAddress(NamedTuple):
    """One of the IPv4 or IPv6 addresses of a host."""

    family: socket.AddressFamily
    ip: str
    scope: tuple[int, ...]  # of IPv6

    def with_port(self, port: int) -> tuple[str | int, ...]:
        """Return what a socket takes to bind or connect."""
        return (self.ip, port, *self.scope)


def look_up(host: str) -> list[HostAddress]:
    """Return a host's addresses, or raise OSError. It blocks for as long as the system takes."""
    try:
        found: list[Any] = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except UnicodeError:
        raise socket.gaierror(socket.EAI_NONAME, "It is not a valid host name") from None
    return list(dict.fromkeys(HostAddress(family, at[0], at[2:]) for family, *_, at in found))


class Resolution:
    """What this process knows of one name. Any thread may use it.

    A failed lookup keeps the last addresses, so the venue outlasts an outage of its name service.
    """

    def __init__(self, host: str) -> None:
        self._host = host
        self._lock = threading.Lock()
        self._asked_at: float | None = None  # of the lookup that is under way
        self._answered_at = -math.inf
        self.addresses: list[HostAddress] = []
        self.failure = ""  # of the last lookup

    def refresh(self) -> None:
        """Start a lookup, unless one is under way or has just ended."""
        with self._lock:
            now = time.monotonic()
            if self._asked_at is not None or now - self._answered_at < FRESH_S:
                return
            self._asked_at = now
        if is_numeric(self._host):
            self._look_up()
            return
        try:
            threading.Thread(target=self._look_up, name="resolver", daemon=True).start()
        except RuntimeError as error:  # the process is out of memory or threads
            self._finish(self.addresses, str(error))

    def is_pending(self) -> bool:
        """Tell whether a lookup is worth waiting for. One that is overdue counts as a failure."""
        with self._lock:
            if self._asked_at is None:
                return False
            if time.monotonic() - self._asked_at < OVERDUE_S:
                return True
            self._note_failure("The name service does not answer")
            return False

    def wait(self) -> list[HostAddress]:
        """Look the name up, and return its addresses once that has ended or is overdue."""
        self.refresh()
        while self.is_pending():
            time.sleep(POLL_S)
        return self.addresses

    def _look_up(self) -> None:
        try:
            self._finish(look_up(self._host), "")
        except OSError as error:
            self._finish(self.addresses, error.strerror or str(error))

    def _finish(self, addresses: list[HostAddress], cause: str) -> None:
        with self._lock:
            if cause:
                self._note_failure(cause)
            elif self.failure or (self.addresses and set(addresses) != set(self.addresses)):
                hosts = ", ".join(each.ip for each in addresses)
                log.info("%s now resolves to %s", self._host, hosts)
                self.failure = ""
            self.addresses, self._asked_at, self._answered_at = addresses, None, time.monotonic()

    def _note_failure(self, cause: str) -> None:
        is_news = not self.failure
        self.failure = f"cannot resolve {self._host}: {cause}"
        if is_news:
            log.warning("%s; %s", self.failure, ADVICE)


@functools.lru_cache(MAX_NAMES)
def resolution_of(host: str) -> Resolution:
    """Return the process's one resolution of a name, so that its callers share each lookup."""
    return Resolution(host)


os.register_at_fork(after_in_child=resolution_of.cache_clear)  # their threads are gone


def is_numeric(host: str) -> bool:
    """Tell whether a host is given as an IP address, which needs no name service."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
