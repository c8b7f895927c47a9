"""TCP between simulated hosts: in order, but delayed, split, held up one way, or reset."""

from collections import deque

from twinbook.replication.transport.link import Link

LATENCY_S = 0.0005
HANG_UP = b""


class Network:
    def __init__(self, clock):
        self.clock = clock
        self.blocked = set()  # of (from host, to host)
        self.servers = {}  # processes by host
        self._stalled = []

    def reaches(self, source, target):
        return (source, target) not in self.blocked

    def unblock(self, *routes):
        self.blocked.difference_update(routes)
        stalled, self._stalled = self._stalled, []
        for retry in stalled:
            self.clock.after(self.clock.delay(LATENCY_S), retry)

    def stall(self, retry):
        self._stalled.append(retry)

    def dial(self, process, dial):
        near = End(self, process, dial.link)

        def arrive():
            if dial.link.closing or not process.alive:
                return
            there, here = dial.node, process.host
            server = self.servers.get(there)
            if not (self.reaches(here, there) and self.reaches(there, here)):
                self.stall(arrive)
            elif server is None or not server.alive:
                near.reset("connection refused")
            else:
                near.far = End(self, server, Link())
                near.far.far = near
                server.soon(lambda: server.accept(near.far.link, dial.service))

        self.clock.after(self.clock.delay(LATENCY_S), arrive)


class End:
    """One end of a connection, with the bytes that are on their way from it."""

    def __init__(self, network, process, link):
        self._network = network
        self.process = process
        self.link = link
        self.far = None
        self._in_flight = deque()
        self._moving = self.has_freed = False
        process.ends.append(self)

    def flush(self):
        """Send what the link holds. Return whether this end is still open."""
        link, clock = self.link, self._network.clock
        self.has_freed = False
        if self.far and link.outgoing:
            data = b"".join(link.outgoing)
            self.has_freed = link.mark_sent(len(data))
            cut = clock.random.randrange(len(data)) if clock.chance(0.05) else 0
            self._send(*filter(None, (data[:cut], data[cut:])))
        if link.closing and self.far:
            self._send(HANG_UP)
        return not (link.closing or link.hung_up)

    def die(self):
        """The process is gone, and with it some of what it had not yet got onto the wire."""
        for _ in range(self._network.clock.random.randint(0, len(self._in_flight))):
            self._in_flight.pop()
        if self.far:
            self._send(HANG_UP)

    def reset(self, cause):
        self.process.soon(lambda: self.link.hang_up(cause))

    def _send(self, *chunks):
        self._in_flight.extend(chunks)
        if not self._moving:
            self._move()

    def _move(self):
        clock = self._network.clock
        self._moving = bool(self._in_flight)
        if self._moving:
            clock.after(clock.delay(LATENCY_S), self._deliver)

    def _deliver(self):
        far = self.far
        if not self._network.reaches(self.process.host, far.process.host):
            self._network.stall(self._deliver)
            return
        if self._in_flight:
            chunk = self._in_flight.popleft()
            if chunk == HANG_UP:
                far.reset("it closed the connection")
            else:
                far.process.soon(lambda: far.link.hung_up or far.link.feed(chunk))
        self._move()
