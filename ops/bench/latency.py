"""Measurements of a venue's response time, as its client sees it."""

import time

import numpy as np

from twinbook.engine.compiler.collector import collector_paused
from twinbook.engine.model.times import SECOND
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.ops.bench.histogram import Histogram


@collector_paused()  # or its passes over the events received would count as the venue's latency
def open_loop(client: Client, commands: Rows, rate: int) -> tuple[Histogram, list[Rows]]:
    """Offer commands at a steady rate, whatever the answers do. Return latencies and events.

    Each counts from when it was due, so a stall anywhere, the client's too, shows in all it delays.
    """
    bounds = _bounds(commands)
    count, first = len(bounds) - 1, client.last_request
    sent, answered, received = 0, [0], []
    times = [began := time.perf_counter_ns()]
    while answered[-1] < count:
        elapsed = time.perf_counter_ns() - began
        due = min(count, elapsed * rate // SECOND + 1)
        if due > sent:
            client.send(commands[bounds[sent] : bounds[due]])
            sent = due
        elif not client.unanswered and sent == answered[-1]:
            time.sleep(max(0, sent / rate - elapsed / SECOND))
        if len(events := client.receive(0.001 if client.unanswered else 0)):
            received.append(events)
            times.append(time.perf_counter_ns())
            answered.append(client.first_unanswered - 1 - first)
    histogram = Histogram()
    due_at = began + np.arange(count) * SECOND // rate
    histogram.record(np.repeat(times[1:], np.diff(answered)) - due_at)
    return histogram, received


def split_commands(commands: Rows, limit: int) -> list[Rows]:
    """Return the first commands, each with its text records."""
    return np.split(commands, _bounds(commands)[1 : limit + 1])[:-1]


def one_by_one(client: Client, commands: list[Rows], histogram: Histogram) -> list[Rows]:
    """Send each command once the one before is answered, and return the events."""
    times, received = [], []
    for command in commands:
        began = time.perf_counter_ns()
        received.append(client.process(command))
        times.append(time.perf_counter_ns() - began)
    histogram.record(np.array(times))
    return received


def _bounds(commands: Rows) -> Rows:
    return np.concatenate([[0], np.flatnonzero(commands["action"] != Action.TEXT.value) + 1])
