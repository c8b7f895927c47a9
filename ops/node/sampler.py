"""The sampler of a node's vitals, free disk space and fitness to take over."""

from collections.abc import Callable

from twinbook.engine.records import Command
from twinbook.ops.host.disk_space import free_bytes, min_free_bytes
from twinbook.ops.node.takeover import TakeoverCheck
from twinbook.ops.node.wiring import make_witness
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.messages.admin import Vitals
from twinbook.replication.roles.node import Node
from twinbook.replication.sequencer.admin import AdminHandler
from twinbook.replication.transport.environment import Environment

INTERVAL_S = 0.1


class Sampler:
    """A step of the main loop that samples the node ten times a second."""

    def __init__(
        self,
        settings: VenueSettings,
        env: Environment,
        node: Node,
        operator: AdminHandler,
        show: Callable[[Vitals], None],
    ) -> None:
        """`show` hands the vitals to other threads, which must not look at the node itself."""
        self._env = env
        self._storage = node.storage
        self._operator = operator
        self._folder = settings.node(node.config.name).data
        self._min_free_bytes = min_free_bytes(settings)
        self._show = show
        self._takeover = TakeoverCheck(settings, env, node, make_witness(settings))
        operator.fitness = self._takeover.fitness
        self._due_at = 0.0
        self._commands_due = 0
        self._commands_per_sample = node.config.segment_bytes // 2 // Command.dtype.itemsize

    def step(self) -> None:
        """Take a sample if it is time to, or if the journal has grown by half a segment."""
        self._takeover.step()
        counters, now = self._storage.counters, self._env.now
        if now < self._due_at and counters.commands < self._commands_due:
            return
        self._due_at = now + INTERVAL_S
        self._commands_due = counters.commands + self._commands_per_sample
        self._storage.disk_space.note(free_bytes(self._folder), self._min_free_bytes)
        self._show(self._operator.vitals())
