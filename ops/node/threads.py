"""The threads beside a node's main loop: one for each kind of slow work, and one for heartbeats."""

import os
import queue
import ssl
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from twinbook.ops.host import processes
from twinbook.replication.config import Config
from twinbook.replication.failover.heartbeat import HeartbeatSender
from twinbook.replication.messages.peer import Beacon
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.driver import Driver
from twinbook.replication.transport.environment import Job, Worker

STOP_TIMEOUT_S = 5.0
YIELDING = (Worker.SNAPSHOT, Worker.AUDIT)  # no gate waits for these
NICENESS = 10  # any more, and a thread that loses its core while it holds the GIL stalls the loop


class Workers:
    """The threads that run jobs, and hand the results back to the main loop."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self.finished: deque[tuple[Job, Any, BaseException | None]] = deque()
        self._queues = {worker: queue.SimpleQueue[Job | None]() for worker in Worker}
        self._threads = [
            threading.Thread(target=self._work, args=[worker, jobs], name=worker.value, daemon=True)
            for worker, jobs in self._queues.items()
        ]
        for thread in self._threads:  # now, since a large state may leave no memory for a stack
            thread.start()

    def submit(self, job: Job) -> None:
        """Start a job once those before it on its worker are done."""
        self._queues[job.worker].put(job)

    def resume_tasks(self) -> None:
        """Go on with each task whose job is done."""
        while self.finished:
            job, result, error = self.finished.popleft()
            job.task.resume(result, error)

    def stop(self) -> None:
        """Give the jobs under way a little time to end."""
        deadline = time.monotonic() + STOP_TIMEOUT_S
        for jobs in self._queues.values():
            jobs.put(None)
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _work(self, worker: Worker, jobs: queue.SimpleQueue[Job | None]) -> None:
        if worker in YIELDING and sys.platform == "linux":  # where each thread has its own priority
            os.nice(NICENESS)
        while job := jobs.get():
            try:
                self.finished.append((job, job.run(), None))
            except BaseException as error:
                self.finished.append((job, None, error))
            del job
            self._wake()
            if worker in YIELDING:
                processes.return_freed_memory()


class HeartbeatThread:
    """The thread that sends heartbeats through any burst, and stops if the main loop hangs."""

    def __init__(
        self,
        config: Config,
        nodes: Mapping[str, Address],
        tls: ssl.SSLContext | None,
        beacon: Beacon,
    ) -> None:
        self._config = config
        self._driver = Driver(nodes, tls)
        self.sender = HeartbeatSender(config, self._driver.env)
        self._latest = (beacon, time.monotonic())
        self._is_urgent = False
        self._stopping = False
        self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
        self._thread.start()

    def show(self, beacon: Beacon) -> None:
        """Give it the beacon to send from now on."""
        is_urgent = beacon.is_urgent_after(self._latest[0])
        self._latest = (beacon, time.monotonic())
        if is_urgent:
            self._is_urgent = True
            self._driver.reactor.wake()

    def stop(self) -> None:
        """Hang up, which tells the peer at once."""
        self._stopping = True
        self._driver.reactor.wake()
        self._thread.join(STOP_TIMEOUT_S)

    def _beat(self) -> None:
        config, heartbeats, due = self._config, self.sender, 0.0
        while not self._stopping:
            now = time.monotonic()
            is_due, self._is_urgent = now >= due or self._is_urgent, False
            beacon, shown_at = self._latest
            if is_due:
                due = now + config.beat_s
            heartbeats.step(beacon if is_due and now - shown_at < config.stall_timeout_s else None)
            self._driver.turn(due - now)
        self._driver.reactor.close()
