"""A node's HTTP port: `/metrics`, `/livez`, `/readyz` and `/healthz`.

Its threads answer from the vitals that the main loop last showed, so no request waits for the loop
or holds it up, and a loop that hangs is seen to.
"""

import json
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import BaseServer, ThreadingTCPServer
from typing import Any, NamedTuple

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest

from twinbook.ops.node.metrics import STARTING, NodeMetrics
from twinbook.ops.settings import security
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.messages.admin import Status, Vitals
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.reactor import listening_socket

MAX_CONNECTIONS = 16
TIMEOUT_S = 5.0
MAX_READY_LAG_S = 10.0


class Reply(NamedTuple):
    """An HTTP response."""

    status: HTTPStatus
    content_type: str
    body: bytes

    @classmethod
    def json(cls, status: HTTPStatus, /, **fields: object) -> "Reply":
        """Make one of a JSON object."""
        return cls(status, "application/json", json.dumps(fields).encode() + b"\n")


class NodeProbes:
    """The answers of a node's HTTP port, made from the latest vitals."""

    def __init__(self, settings: VenueSettings, name: str) -> None:
        self.address = settings.node(name).metrics
        self.tls = security.listening_context(settings, self.address) if self.address else None
        self._stall_timeout_s = settings.failover.stall_timeout_ms / 1000
        self._metrics = NodeMetrics(settings, name)
        self._registry = CollectorRegistry()
        self.show(Vitals(Status(name, STARTING, note="it is compiling, or recovering")))
        self._registry.register(self)

    def show(self, vitals: Vitals) -> None:
        """Answer from these from now on."""
        self._latest = (vitals, time.monotonic())

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics."""
        vitals, silence_s = self._read_latest()
        is_ready = not (self._why_dead(silence_s) or _why_not_ready(vitals))
        return self._metrics.describe(vitals, is_ready, silence_s)

    def answer(self, path: str) -> Reply:
        """Return the reply to a GET."""
        if path == "/metrics":
            return Reply(HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(self._registry))
        if path not in ("/livez", "/readyz", "/healthz"):
            message = "a node serves /metrics, /livez, /readyz and /healthz"
            return Reply.json(HTTPStatus.NOT_FOUND, error="not_found", message=message)
        vitals, silence_s = self._read_latest()
        facts = {name: getattr(vitals.status, name) for name in ("name", "role", "epoch", "seq")}
        facts |= {"witness_down": vitals.witness_down, "can_take_over": vitals.status.can_take_over}
        fault = self._why_dead(silence_s) or (path != "/livez" and _why_not_ready(vitals))
        if fault:
            status = HTTPStatus.SERVICE_UNAVAILABLE
            return Reply.json(status, error="unavailable", message=fault, **facts)
        return Reply.json(HTTPStatus.OK, status="ok", **facts)

    def _read_latest(self) -> tuple[Vitals, float]:
        vitals, shown_at = self._latest
        return vitals, 0.0 if vitals.status.role == STARTING else time.monotonic() - shown_at

    def _why_dead(self, silence_s: float) -> str:
        hangs = silence_s > max(1.0, self._stall_timeout_s)
        return f"its main loop has not turned for {silence_s:.0f} s" if hangs else ""


def _why_not_ready(vitals: Vitals) -> str:
    """A node is ready if it takes orders, could take over, or is a replica that keeps up."""
    status = vitals.status
    if status.taking_orders:
        return ""
    if vitals.short_of_room:
        return "its disk is nearly full"
    if status.role == "standby" and status.in_sync:
        return "; ".join(status.takeover_faults)
    if status.role == "replica":
        return (status.note or "it is catching up") if status.lag_s > MAX_READY_LAG_S else ""
    return status.note or "the pair is not yet in sync"


@contextmanager
def serving(probes: NodeProbes) -> Iterator[None]:
    """Serve in the background, if the node has a `metrics` address."""
    if probes.address is None:
        yield
        return
    with _Server(probes, probes.address) as server:
        threading.Thread(target=server.accept_all, name="probes", daemon=True).start()
        yield


class _Server(ThreadingTCPServer):
    """A server with a thread for each of a limited number of connections."""

    daemon_threads = True

    def __init__(self, probes: NodeProbes, address: Address) -> None:
        BaseServer.__init__(self, address, _Handler)
        self.socket = listening_socket(address)
        self.probes = probes
        self._slots = threading.Semaphore(MAX_CONNECTIONS)

    def accept_all(self) -> None:
        """Unlike `serve_forever`, sleep until a caller comes and there is a place for it."""
        while self.socket.fileno() >= 0:
            self._slots.acquire()
            try:
                self.process_request(*self.get_request())
            except OSError:  # the caller gave up, or we are out of descriptors
                self._slots.release()
                time.sleep(0.1)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError), _secured(request, self.probes.tls) as stream:
                super().finish_request(stream, client_address)
        finally:
            self._slots.release()


def _secured(stream: socket.socket, tls: ssl.SSLContext | None) -> socket.socket:
    stream.settimeout(TIMEOUT_S)
    return tls.wrap_socket(stream, server_side=True) if tls else stream


class _Handler(BaseHTTPRequestHandler):
    """The handler of one HTTP connection."""

    server: _Server

    def do_GET(self) -> None:
        reply = self.server.probes.answer(self.path.partition("?")[0])
        self.send_response(reply.status)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(reply.body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(reply.body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "twinbook"

    def log_message(self, *_: Any) -> None:
        """Log nothing."""
