"""The node process: real sockets, files, threads and clocks around the protocol logic."""

import functools
import gc
import logging
import math
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from twinbook.engine import matcher
from twinbook.engine.errors import InputError
from twinbook.journal.disk import DiskError, Folder
from twinbook.ops.host import logs, processes, sd_notify
from twinbook.ops.host.locks import locked
from twinbook.ops.node import shutdown, wiring
from twinbook.ops.node.node_list import NodeList
from twinbook.ops.node.probes import NodeProbes, serving
from twinbook.ops.node.sampler import Sampler
from twinbook.ops.node.threads import HeartbeatThread, Workers
from twinbook.ops.settings import security
from twinbook.ops.settings.bootstrap import opening_commands
from twinbook.ops.settings.drift import disagreements
from twinbook.ops.settings.venue import VenueSettings, load_partition, load_venue
from twinbook.ops.version import VERSION
from twinbook.replication.access.key_file import KeyFile
from twinbook.replication.messages.peer import Role
from twinbook.replication.roles.node import Node
from twinbook.replication.sequencer.ingress import Ingress
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.telemetry.timeline import Timeline, log_fields
from twinbook.replication.transport.environment import Environment, Job, Service
from twinbook.replication.transport.reactor import SPIN_S, Reactor
from twinbook.snapshot.data_folder import DataFolder

log = logging.getLogger("twinbook.node")

TICK_S = 0.01
STEADY_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # it counts a suspend too
# The buffer of recent frames holds many live objects, so a full garbage collection would pause
# the node for long. These thresholds make young collections frequent and full ones rare.
GC_THRESHOLDS = (500, 1, 20_000)
ACTIVE_S = 0.002  # after a frame, the loop spins a little before each sleep
SWITCH_INTERVAL_S = 0.0005  # the longest that a background thread keeps the main loop waiting


def run_node(path: Path, name: str, salvage: bool = False) -> None:
    """Run a node until SIGINT or SIGTERM, or until it must stop, which raises a TwinbookError."""
    settings = load_partition(path, name)
    logs.configure(settings.log_format, name, settings.partition)
    wiring.pin_to_core(settings.node(name))
    timeline, probes = Timeline(), NodeProbes(settings, name)
    logging.getLogger("twinbook").addHandler(timeline)
    with locked(settings.node(name).data, "node"), serving(probes):
        node = NodeProcess(path, settings, name, salvage, timeline, probes)
        node.review_with(functools.partial(_compare_with_file, path, name))
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: node.stop())
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        processes.keep_freed_memory()
        gc.collect()
        gc.freeze()  # numba's many objects would make each full collection a long pause
        gc.set_threshold(*GC_THRESHOLDS)
        node.run()
    log.info("%s has stopped", name, extra=log_fields("stopped"))


def _compare_with_file(path: Path, name: str, state: matcher.Matcher) -> list[str]:
    """The file is read afresh, so that an edit to it is never silently ignored."""
    try:
        if not state.seq:
            return []
        venue = load_venue(path)
        own = venue.partition_of_node(name)
        elsewhere = [each.symbol for where, each in venue.listings if where != own.partition]
        return disagreements(own, state, elsewhere)
    except InputError as error:
        return [str(error)]


class NodeProcess:
    """A running node and its main loop."""

    def __init__(
        self,
        path: Path,
        settings: VenueSettings,
        name: str,
        salvage: bool,
        timeline: Timeline,
        probes: NodeProbes,
    ) -> None:
        """Compile and recover, before the node listens or takes a role."""
        self._own = settings.node(name)
        self._keys = keys = KeyFile(settings.keys, self._own.data)
        self._config = config = wiring.make_config(settings, name, keys)
        witness = wiring.make_witness(settings)
        own = self._own
        self._listen_tls = security.listening_context(
            settings, own.clients, own.replication, own.heartbeat
        )
        self._dial_tls = security.dialling_context(settings)
        wiring.warm_up(config.book)

        self._witness = witness
        self._env = Environment()
        self._env.advance(time.clock_gettime(STEADY_CLOCK), time.time_ns())
        data = DataFolder(self._own.data)
        storage = NodeData(config, self._env, Folder(data.path), data.journal, data.snapshots)
        self._node = Node(
            config,
            self._env,
            storage,
            wiring.boot_id(),
            functools.partial(opening_commands, settings),
            witness,
            wiring.make_fence(settings, config),
            salvage,
        )
        self._ingress = Ingress(self._env, self._node, keys, security.rate_limits(settings))
        self._ingress.operator.timeline, self._ingress.operator.version = timeline, VERSION
        self._ingress.operator.keys = keys
        self._node.peer_acceptor.revoked = self._node.gossip.revoked = lambda: keys.revoked
        self._nodes = NodeList(path, settings, config, self._env)
        self._sampler = Sampler(
            settings, self._env, self._node, self._ingress.operator, probes.show
        )
        self._reactor = Reactor(self._dial_tls)
        self._workers = Workers(self._reactor.wake)
        self._sampler.step()
        self._stopping = False

    def review_with(self, review: Callable[[matcher.Matcher], list[str]]) -> None:
        """Report where the settings disagree with the journal: now, and in each full status."""
        self._ingress.operator.review = review
        if self._node.role is not Role.DAMAGED:
            for disagreement in review(self._node.storage.journaled.matcher):
                log.warning(
                    "%s; the journal decides, and `twinbook admin` changes it", disagreement
                )

    def stop(self) -> None:
        """Ask `run` to return."""
        self._stopping = True

    def run(self) -> None:
        """Serve. However it ends, the sockets close first, so that the peer learns at once."""
        storage = self._node.storage
        try:
            with ExitStack() as cleanup:
                cleanup.callback(self._workers.stop)
                cleanup.callback(self._reactor.close)
                heartbeats = self._listen()
                if heartbeats:
                    cleanup.callback(heartbeats.stop)
                sd_notify.ready()
                self._loop(heartbeats)
            if self._node.role is not Role.DAMAGED:
                if self._witness and self._config.has_others:
                    shutdown.make_last_calls(self._node, self._witness)
                storage.close()
        except DiskError as error:
            with suppress(DiskError):
                storage.fail(error)
            raise

    def _listen(self) -> HeartbeatThread | None:
        own, node = self._own, self._node
        self._reactor.listen(own.clients, self._ingress.accept, self._listen_tls)
        seq = node.beacon.seq
        log.info(
            "%s is up at command %d, on %s",
            own.name,
            seq,
            own.clients,
            extra=log_fields("started", seq=seq, version=VERSION),
        )
        if not self._config.has_others:
            return None
        for address, service in {
            own.replication: Service.REPLICATION,
            own.heartbeat: Service.HEARTBEAT,
        }.items():
            accept = functools.partial(node.peer_acceptor.accept, service=service)
            self._reactor.listen(address, accept, self._listen_tls)
        return HeartbeatThread(self._config, self._nodes.heartbeats, self._dial_tls, node.beacon)

    def _loop(self, heartbeats: HeartbeatThread | None) -> None:
        env, node, ingress, reactor = self._env, self._node, self._ingress, self._reactor
        workers, reviewed = self._workers, -1
        counters, frames, active_at = node.storage.counters, 0, -math.inf
        while not self._stopping:
            env.advance(time.clock_gettime(STEADY_CLOCK), time.time_ns())
            if workers.finished:
                workers.resume_tasks()
            more = node.step()
            more |= ingress.step()
            if reviewed != node.reviews:
                reviewed = node.reviews
                self._sampler.step()
                if heartbeats:
                    self._nodes.step()
                    heartbeats.show(node.beacon)
                    if revocations := heartbeats.sender.revocations or node.gossip.revocations:
                        self._keys.learn(revocations.pop().ids)
            if env.actions:
                more |= reactor.flush()  # before a thread that a job wakes wants the GIL
                self._carry_out_actions()
            if frames != counters.frames:
                frames, active_at = counters.frames, env.now
            if more or workers.finished:
                reactor.poll(0)
            elif self._own.busy_poll:
                reactor.poll(TICK_S, TICK_S)
            else:
                reactor.poll(TICK_S, SPIN_S if env.now - active_at < ACTIVE_S else 0)

    def _carry_out_actions(self) -> None:
        for action in self._env.take_actions():
            if isinstance(action, Job):
                self._workers.submit(action)
            else:
                self._reactor.dial(self._nodes.address(action.node, action.service), action.link)
