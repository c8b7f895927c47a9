"""The environment of protocol logic: the time, randomness, and the I/O that the logic asks for."""

import os
from collections.abc import Callable, Generator
from enum import Enum
from typing import Any, NamedTuple, TypeVar

from twinbook.replication.transport.link import Link

Result = TypeVar("Result")

# Timeouts count only time in which we were running. Otherwise a node that was itself paused would
# wake up and blame its peer.
MAX_STEP_S = 0.05


class Service(Enum):
    """What a node listens for."""

    CLIENTS = "clients"
    REPLICATION = "replication"
    HEARTBEAT = "heartbeat"


class Worker(Enum):
    """A queue of slow work. Its jobs run in order, and never wait for another queue's."""

    SYNC = "sync"
    WITNESS = "witness"
    SNAPSHOT = "snapshot"
    CATCH_UP = "catch-up"
    REPLICAS = "replicas"
    HISTORY = "history"
    AUDIT = "audit"
    TRIAL = "trial"


class Dial(NamedTuple):
    """A request to connect `link` to a service of a node."""

    link: Link
    node: str
    service: Service


class Job(NamedTuple):
    """A request to call `run` in the background, and then `task.resume` with the result."""

    worker: Worker
    run: Callable[[], Any]
    task: "Task"


Steps = Generator[tuple[Worker, Callable[[], Any]], Any, Result]
"""A procedure that waits for background work with `yield from on_worker(...)`."""


def on_worker(worker: Worker, run: Callable[[], Result]) -> Steps[Result]:
    """Return or raise what `run` does, having let everything else go on meanwhile."""
    result: Result = yield worker, run
    return result


class Environment:
    """The time and the requested I/O of one process.

    The driver calls `advance` before each step, and takes `actions` after it.
    """

    def __init__(self, random_bytes: Callable[[int], bytes] = os.urandom) -> None:
        self.random_bytes = random_bytes
        self.now = 0.0  # seconds of running time since the start
        self.wall_time = 0  # nanoseconds since 1970, for time stamps alone
        self.steady_time = 0  # nanoseconds since the host's boot, by a clock that cannot be set
        self.actions: list[Dial | Job] = []
        self.needs_review = True  # something has happened outside the steady flow of frames
        self._clock: float | None = None

    def advance(self, clock: float, wall_time: int) -> None:
        """Tell the time, by a monotonic clock in seconds and by the wall clock."""
        if self._clock is not None:
            self.now += min(clock - self._clock, MAX_STEP_S)
        self._clock = clock
        self.wall_time, self.steady_time = wall_time, int(clock * 1e9)

    def ask_for_review(self) -> None:
        """Have the next step look at more than the flow of frames."""
        self.needs_review = True

    def take_actions(self) -> list[Dial | Job]:
        """Return what has been asked for since the last call."""
        actions, self.actions = self.actions, []
        return actions

    def dial(self, node: str, service: Service) -> Link:
        """Return a link that will connect, or close."""
        link = Link()
        self.actions.append(Dial(link, node, service))
        return link

    def start(self, steps: Steps[None]) -> "Task":
        """Run a procedure up to its first wait."""
        task = Task(self, steps)
        task.resume(None, None)
        return task


class Task:
    """A running procedure. An error that it does not catch stops the node."""

    def __init__(self, env: Environment, steps: Steps[None]) -> None:
        self._env = env
        self._steps = steps
        self._worker: Worker | None = None
        self.running = True

    def resume(self, result: Any, error: BaseException | None) -> None:
        """Go on with the outcome of the last job."""
        if not self.running:
            return
        if self._worker not in (None, Worker.SYNC):
            self._env.needs_review = True
        try:
            worker, run = self._steps.throw(error) if error else self._steps.send(result)
        except StopIteration:
            self.running = False
        else:
            self._worker = worker
            self._env.actions.append(Job(worker, run, self))

    def cancel(self) -> None:
        """Ignore whatever comes of the present job."""
        self.running = False


def busy(task: Task | None) -> bool:
    """Tell whether there is a task, and it has not ended."""
    return task is not None and task.running
