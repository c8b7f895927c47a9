"""The threads beside a node's main loop: one for each lane of slow work, one for heartbeats."""

import os
import queue
import ssl
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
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
    """Runs jobs, and hands their outcomes back to the main loop."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._queues: dict[Worker, queue.SimpleQueue[Job | None]] = {}
        self._threads: list[threading.Thread] = []
        self._finished: deque[tuple[Job, Any, BaseException | None]] = deque()

    def submit(self, job: Job) -> None:
        """Start a job once those before it in its lane are done."""
        if job.lane not in self._queues:
            jobs = self._queues[job.lane] = queue.SimpleQueue()
            thread = threading.Thread(
                target=self._work, args=[job.lane, jobs], name=job.lane.value, daemon=True
            )
            thread.start()
            self._threads.append(thread)
        self._queues[job.lane].put(job)

    def resume_tasks(self) -> None:
        """Go on with each task whose job is done."""
        while self._finished:
            job, result, error = self._finished.popleft()
            job.task.resume(result, error)

    def stop(self) -> None:
        """Give the jobs under way a little time to end."""
        deadline = time.monotonic() + STOP_TIMEOUT_S
        for jobs in self._queues.values():
            jobs.put(None)
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _work(self, lane: Worker, jobs: queue.SimpleQueue[Job | None]) -> None:
        if lane in YIELDING and sys.platform == "linux":  # where each thread has its own priority
            os.nice(NICENESS)
        while job := jobs.get():
            try:
                self._finished.append((job, job.run(), None))
            except BaseException as error:
                self._finished.append((job, None, error))
            del job
            self._wake()
            if lane in YIELDING:
                processes.return_freed_memory()


class HeartbeatThread:
    """Beats through any burst or snapshot, but stops if the main loop hangs."""

    def __init__(
        self, config: Config, peer: Address, tls: ssl.SSLContext | None, beacon: Beacon
    ) -> None:
        self._config = config
        self._line = Driver({config.peer: peer}, tls)
        self._latest = (beacon, time.monotonic())
        self._has_news = False
        self._stopping = False
        self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
        self._thread.start()

    def show(self, beacon: Beacon) -> None:
        """Give it the beacon to send from now on."""
        has_news = beacon.is_news_after(self._latest[0])
        self._latest = (beacon, time.monotonic())
        if has_news:
            self._has_news = True
            self._line.reactor.wake()

    def stop(self) -> None:
        """Hang up, which tells the peer at once."""
        self._stopping = True
        self._line.reactor.wake()
        self._thread.join(STOP_TIMEOUT_S)

    def _beat(self) -> None:
        config, due = self._config, 0.0
        pulse = HeartbeatSender(config, self._line.env)
        while not self._stopping:
            now = time.monotonic()
            is_due, self._has_news = now >= due or self._has_news, False
            beacon, shown_at = self._latest
            if is_due:
                due = now + config.beat_s
            pulse.step(beacon if is_due and now - shown_at < config.stall_timeout_s else None)
            self._line.turn(due - now)
        self._line.reactor.close()
