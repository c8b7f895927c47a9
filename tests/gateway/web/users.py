"""A user of the web port, on HTTP and WebSocket libraries other than the server's."""

import json
import socket
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action
from twinbook.replication.transport.tls import client_context

TIMEOUT_S = 60


class User:
    """An HTTP and WebSocket client with one key."""

    def __init__(self, scratch, account="trader", *, key=None, gateway=None):
        settings = scratch.venue.settings
        self.scratch = scratch
        self.key = key or scratch.key(account)
        self.address = settings.gateway(gateway).http
        self.ca_file = settings.tls and settings.tls.ca_file
        self.origin = f"{'s' if self.ca_file else ''}://{self.address}"

    def call(self, method, path, body=None, *, once=None, headers=None, **options):
        headers = {"Authorization": f"Bearer {self.key}", "Idempotency-Key": once} | (headers or {})
        with requests.Session() as session:
            session.trust_env = False
            return session.request(
                method,
                f"http{self.origin}{path}",
                json=body,
                headers=headers,
                verify=str(self.ca_file) if self.ca_file else True,
                timeout=TIMEOUT_S,
                **options,
            )

    def get(self, path, **params):
        response = self.call("GET", path, params=params)
        assert response.status_code == 200, response.text
        return response.json()

    def post(self, id, side="buy", price="1", qty="1", *, once=None, **fields):
        body = {"id": id, "side": side, "price": price, "qty": qty, **fields}
        return self.call("POST", "/v1/orders", body, once=once)

    def orders(self, **params):
        return {each["id"]: each for each in self.get("/v1/orders", **params)["orders"]}

    def stream(self, query="", *, with_header=True, **options):
        return connect(
            f"ws{self.origin}/v1/stream{query}",
            additional_headers={"Authorization": f"Bearer {self.key}"} if with_header else {},
            ssl=client_context(self.ca_file) if self.ca_file else None,
            proxy=None,
            open_timeout=TIMEOUT_S,
            **options,
        )

    @contextmanager
    def market(self, *topics):
        address = f"ws://{self.address}/v1/market"
        with connect(address, proxy=None, open_timeout=TIMEOUT_S) as stream:
            for channel, symbol in topics:
                stream.send(json.dumps({"type": "subscribe", "channel": channel, "symbol": symbol}))
            yield stream

    def raw(self, data=b""):
        stream = socket.create_connection(self.address, TIMEOUT_S)
        with suppress(ConnectionError):
            stream.sendall(data)
        return stream

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.call("GET", "/metrics").text)
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"twinbook_gateway_{name}" and labels.items() <= sample.labels.items()
        )

    def wait_for_health(self, status=200):
        def answers():
            with suppress(requests.ConnectionError):
                return self.call("GET", "/healthz").status_code == status

        self.scratch.wait(answers, "health")
        return self


def told(response):
    """Return each event of an answer as its kind, id and quantity."""
    return [(each["event"], each["id"], each["qty"]) for each in response.json()["events"]]


def message(stream):
    return json.loads(stream.recv(TIMEOUT_S))


def events_until(stream, last_id):
    """Return a stream's events through one for an id, and the number to resume from."""
    events = []
    while True:
        received = message(stream)
        assert received["type"] in ("subscribed", "events"), received
        events += received.get("events", [])
        if received["seq"] and any(each["id"] == last_id for each in received.get("events", [])):
            return events, received["seq"]


def next_with(stream, **fields):
    """Return the next message that has some fields."""
    while not fields.items() <= (received := message(stream)).items():
        pass
    return received


def closing_code(stream):
    with pytest.raises(ConnectionClosed) as closed:
        while True:
            message(stream)
    return closed.value.rcvd and closed.value.rcvd.code


def flood(scratch, account, count, first_id=0, **fields):
    """Enter many orders natively, and return the last one's id."""
    with scratch.venue.connect([account]) as client:
        order = {"account": account, "side": "buy", "price": 1, "qty": 1} | fields
        batch = np.repeat(order_command(client.catalog, Action.NEW, 0, **order), count)
        batch["id"] = np.arange(first_id, first_id + count)
        client.process(batch)
    return str(first_id + count - 1)


def until_closed(stream):
    """Return all that a raw socket is sent before the gateway hangs up."""
    data = b""
    with stream, suppress(ConnectionError):
        while chunk := stream.recv(2**16):
            data += chunk
    return data
