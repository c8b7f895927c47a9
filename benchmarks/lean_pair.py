"""The yardstick of the pair's benchmarks: two plain Python processes that do only the essentials.

For each message of commands the primary makes a real frame, with its checksum and its link to the
frame before, ships it and writes it. The standby checks it, writes it, matches it, and answers with
the chained digest of its events. The primary then matches it, compares the digests, and replies.
With `disk` durability each node syncs before it goes on. One frame is in flight at a time.

There are no logons, senders, entitlements, snapshots, heartbeats or witness.
"""

import hashlib
import multiprocessing
import os
import select
import socket
import struct
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from xxhash import xxh3_64_digest, xxh3_128

from twinbook.engine import dispatch
from twinbook.engine.matcher import Matcher, warm_up
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.commands import list_instrument, open_account
from twinbook.engine.model.times import SECOND
from twinbook.engine.records import Command, Event
from twinbook.engine.structs import Rows
from twinbook.journal import frames
from twinbook.ops.bench.histogram import Histogram
from twinbook.ops.settings.template import demo_instruments
from twinbook.replication.messages.client import MAX_RECORDS

PREFIX = struct.Struct("<II")  # of every message: the bytes that follow, and the commands
COMMAND_BYTES, EVENT_BYTES = Command.dtype.itemsize, Event.dtype.itemsize
DIGEST_BYTES = 16
# A node's buffer holds a prefix, a frame's header and the commands, so nothing is copied.
FRAME_AT = PREFIX.size
CHECKED_AT = FRAME_AT + frames.CHECKSUM_BYTES
COMMANDS_AT = FRAME_AT + frames.HEADER.size

BATCH, WINDOW = 4096, 2  # flat out: commands in a message, and messages in flight
MAX_EVENTS = 2**16  # of one frame
SOCKET_BYTES = 2**22
ZEROED_BYTES = 2**22  # a journal up to this size is written beforehand, which makes syncs quicker


class Node:
    """What both nodes have: a buffer for one frame, a journal file, a matcher and a digest."""

    def __init__(self, durability: str, journal_bytes: int) -> None:
        matcher = Matcher()
        market = [list_instrument(0, demo_instruments()[0]), open_account(0, "trader")]
        matcher.apply(join_commands(market), 0)
        self._state = matcher.state
        self._state.reserve("events", MAX_EVENTS)
        self._events = memoryview(self._state.arrays["events"].view(np.uint8))
        self.buffer = memoryview(bytearray(COMMANDS_AT + MAX_RECORDS * COMMAND_BYTES))
        self._commands = np.frombuffer(self.buffer, Command.dtype, offset=COMMANDS_AT)
        self._attached = 0
        self.digest, self.frame_hash = bytes(DIGEST_BYTES), bytes(32)
        self._syncs, self._offset = durability == "disk", 0
        self._file, path = tempfile.mkstemp(prefix="twinbook-")
        os.unlink(path)  # noqa: PTH108
        os.posix_fallocate(self._file, 0, journal_bytes)
        if journal_bytes <= ZEROED_BYTES:
            os.pwrite(self._file, bytes(journal_bytes), 0)
            os.fsync(self._file)

    def store(self, end: int) -> None:
        """Hash and write the frame in the buffer."""
        frame = self.buffer[FRAME_AT:end]
        self.frame_hash = hashlib.sha256(frame).digest()
        self._offset += os.pwrite(self._file, frame, self._offset)
        if self._syncs:
            os.fdatasync(self._file)

    def match(self, count: int) -> memoryview:
        """Match the commands in the buffer, extend the digest, and return the events."""
        if count != self._attached:
            self._state.attach("commands", self._commands[:count])
            self._attached = count
        events = self._events[: EVENT_BYTES * dispatch.run(self._state, 0)]
        digest = xxh3_128(self.digest)
        digest.update(events)
        self.digest = digest.digest()
        return events


def _receive(stream: socket.socket, buffer: memoryview, at: int) -> tuple[int, int]:
    """Read a message's bytes to `at`. Return where they end and its commands; 0 if it closed."""
    if not stream.recv_into(buffer, PREFIX.size, socket.MSG_WAITALL):
        return 0, 0
    size, count = PREFIX.unpack_from(buffer)
    stream.recv_into(buffer[at:], size, socket.MSG_WAITALL)
    return at + size, count


def _lead(node: Node, client: socket.socket, standby: socket.socket) -> None:
    buffer, seq, poll = node.buffer, 0, select.epoll()
    poll.register(client, select.EPOLLIN)  # as any node must that has several clients
    client.sendall(standby.recv(1))
    while poll.poll():
        end, count = _receive(client, buffer, COMMANDS_AT)
        if not count:
            return
        size = end - FRAME_AT
        PREFIX.pack_into(buffer, 0, size, count)
        frames.HEADER.pack_into(
            buffer,
            FRAME_AT,
            b"",
            frames.MAGIC,
            size,
            1,
            seq + 1,
            count,
            time.time_ns(),
            node.frame_hash,
        )
        buffer[FRAME_AT:CHECKED_AT] = xxh3_64_digest(buffer[CHECKED_AT:end])
        seq += count
        standby.sendall(buffer[:end])
        node.store(end)
        standby_digest = standby.recv(DIGEST_BYTES, socket.MSG_WAITALL)  # it opens both gates
        events = node.match(count)
        if node.digest != standby_digest:
            raise RuntimeError("the nodes' events differ")
        client.sendall(PREFIX.pack(len(events), count) + events)


def _follow(node: Node, primary: socket.socket) -> None:
    buffer = node.buffer
    primary.sendall(b"\0")  # ready
    while True:
        end, count = _receive(primary, buffer, FRAME_AT)
        if not count:
            return
        if xxh3_64_digest(buffer[CHECKED_AT:end]) != buffer[FRAME_AT:CHECKED_AT]:
            raise RuntimeError("a frame is damaged")
        node.store(end)
        node.match(count)
        primary.sendall(node.digest)


class Client:
    """The client of a lean pair, which sends one flow with no text records from start to end."""

    def __init__(self, stream: socket.socket, flow: Rows) -> None:
        self._stream = stream
        self._flow = memoryview(flow.view(np.uint8))
        self._buffer = memoryview(bytearray(MAX_EVENTS * EVENT_BYTES))
        self.sent = self.answered = self.events = 0

    def send(self, count: int) -> None:
        """Send the next commands in one message."""
        start, size = self.sent * COMMAND_BYTES, count * COMMAND_BYTES
        self._stream.sendall(PREFIX.pack(size, count) + self._flow[start : start + size])
        self.sent += count

    def receive(self) -> None:
        """Wait for the events of the oldest message."""
        size, count = _receive(self._stream, self._buffer, 0)
        if not count:
            raise RuntimeError("the lean pair has stopped")
        self.answered += count
        self.events += size // EVENT_BYTES


def _connected_sockets() -> tuple[socket.socket, socket.socket]:
    with socket.create_server(("127.0.0.1", 0)) as server:
        ends = socket.create_connection(server.getsockname()), server.accept()[0]
    for end in ends:
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BYTES)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BYTES)
    return ends


@contextmanager
def lean_pair(flow: Rows, durability: str, max_frames: int) -> Iterator[Client]:
    """Fork the two nodes, and yield their client once they are ready."""
    warm_up()
    journal_bytes = flow.nbytes + max_frames * frames.HEADER.size
    to_primary, to_client = _connected_sockets()
    to_standby, from_primary = _connected_sockets()
    streams = {to_primary, to_client, to_standby, from_primary}

    def serve(role: Callable[..., None], *own: socket.socket) -> None:
        for stream in streams.difference(own):
            stream.close()
        role(Node(durability, journal_bytes), *own)

    roles = [(_lead, to_client, to_standby), (_follow, from_primary)]
    nodes = [multiprocessing.get_context("fork").Process(target=serve, args=each) for each in roles]
    for node in nodes:
        node.start()
    for stream in streams - {to_primary}:
        stream.close()
    with to_primary:
        to_primary.recv(1)
        yield Client(to_primary, flow)
    for node in nodes:
        node.join()


def flat_out(flow: Rows, durability: str) -> tuple[float, int]:
    """Return the commands a second, and the number of events."""
    with lean_pair(flow, durability, len(flow) // BATCH + 1) as client:
        began = time.perf_counter()
        while client.answered < len(flow):
            if client.sent < len(flow) and client.sent - client.answered < WINDOW * BATCH:
                client.send(min(BATCH, len(flow) - client.sent))
            else:
                client.receive()
        return len(flow) / (time.perf_counter() - began), client.events


def open_loop(flow: Rows, durability: str, rate: int) -> Histogram:
    """Offer a steady load, and time each command from when it was due."""
    with lean_pair(flow, durability, len(flow)) as client:
        times, answered, began = [], [0], time.perf_counter_ns()
        while client.answered < len(flow):
            due = min(len(flow), (time.perf_counter_ns() - began) * rate // SECOND + 1)
            if due > client.sent:
                client.send(min(MAX_RECORDS, due - client.sent))
                client.receive()
                times.append(time.perf_counter_ns())
                answered.append(client.answered)
    histogram = Histogram()
    due_at = began + np.arange(len(flow)) * SECOND // rate
    histogram.record(np.repeat(times, np.diff(answered)) - due_at)
    return histogram


def one_by_one(flow: Rows, durability: str) -> Histogram:
    """Send each command once the one before is answered."""
    with lean_pair(flow, durability, len(flow)) as client:
        times = [time.perf_counter_ns()]
        for _ in range(len(flow)):
            client.send(1)
            client.receive()
            times.append(time.perf_counter_ns())
    histogram = Histogram()
    histogram.record(np.diff(times))
    return histogram
