"""One seed: random faults under load, then calm, and then everything must be right."""

import logging
import random

from tests.simulator.cluster import HOSTS, NODES, SETTLE_S, Cluster, other
from tests.simulator.disk import AMPLE_BYTES, Crash
from twinbook.journal.disk import DiskError
from twinbook.replication.messages.peer import Role
from twinbook.replication.storage.identity import Identity

log = logging.getLogger("twinbook.simulator")

FAULTS_S = 1.6
LONGEST_FAULT_S = 0.5
TRADED, HALTED = "traded", "halted"


def run_seed(seed):
    """Return TRADED, or HALTED if the faults destroyed every copy that was fit to lead."""
    choose, pick = random.Random(seed).random, random.Random(-seed).choice
    cluster = Cluster(
        seed,
        has_witness=choose() < 0.85,
        sync_behind=choose() < 0.25,
        may_go_alone=choose() < 0.8,
        slice_events=pick([2, 8, 4096]),
        slices_per_turn=pick([1, 2]),
        recent_event_bytes=pick([6000, 16_000]),
    )
    FaultSchedule(cluster).run()
    if not _recovers(cluster):
        cluster.check_traders(complete=False)
        assert cluster.has_witness and not _has_fit_node(cluster), (
            f"trading did not resume: {cluster.describe()}"
        )
        return HALTED
    cluster.trade()
    cluster.settle()
    if choose() < 0.2:
        _diverge(cluster)
    return TRADED


class FaultSchedule:
    def __init__(self, cluster):
        self.cluster = cluster
        self.clock = cluster.clock
        self.random = cluster.clock.random
        # With no witness, nothing can tell a node that both copies, or two decisions, were at odds.
        self._risks_left = 2 if cluster.has_witness else 1

    def run(self):
        faults = [self.kill, self.cut_power, self.pause, self.partition, self.partition]
        faults += [self.isolate, self.reset, self.trap_disk, self.promote, self.prune]
        faults += [self.lose_witness_replies, self.wipe, self.slow_matcher, self.fill_disk]
        faults += [self.kill_between_slices]
        chosen = self.random.sample(faults, self.random.randint(2, len(faults)))
        for _ in range(self.random.randint(2, 9)):
            fault, name = self.random.choice(chosen), self.random.choice(NODES)
            self.clock.after(self.random.uniform(0, FAULTS_S), self._announced(fault, name))
        self.clock.run(FAULTS_S + LONGEST_FAULT_S)
        for drive in self.cluster.drives.values():
            drive.trap = None

    def _announced(self, fault, name):
        def cause():
            log.info("FAULT %s %s", fault.__name__, name)
            fault(name)

        return cause

    def _later(self, action):
        self.clock.after(self.random.uniform(0, 1) ** 2 * LONGEST_FAULT_S, action)

    def _take_risk(self):
        self._risks_left -= 1
        return self._risks_left >= 0

    def _restart_later(self, name):
        self._later(lambda: self.cluster.start(name))

    def kill(self, name):
        for victim in NODES if self.clock.chance(0.25) else [name]:
            self.cluster.nodes[victim].kill()
            self._restart_later(victim)

    def kill_between_slices(self, name):
        node = self.cluster.nodes[name]
        observe, deadline = node.observe, self.clock.now + LONGEST_FAULT_S

        def crash_inside_a_frame(node):
            observe(node)
            is_sound = node.replica.role is not Role.DAMAGED
            if is_sound and node.storage.journaled.machine.frame and self.clock.now < deadline:
                self._restart_later(name)
                raise Crash

        node.observe = crash_inside_a_frame

    def cut_power(self, name):
        cluster = self.cluster
        if cluster.sync_behind and not self._take_risk():
            return
        for victim in NODES if self.clock.chance(0.25) and not cluster.sync_behind else [name]:
            cluster.cut_power(victim, in_order=not cluster.has_witness or self.clock.chance(0.8))
            self._later(lambda victim=victim: (cluster.reconnect(victim), cluster.start(victim)))

    def pause(self, name):
        cluster = self.cluster
        process = self.random.choice([cluster.nodes[name]] * 3 + cluster.traders)
        process.paused = process.alive
        self._later(process.resume)

    def slow_matcher(self, name):
        """A standby journals and syncs, but for a while matches nothing."""
        node = self.cluster.nodes[name]
        if node.alive and node.replica.standby:
            journaled = node.storage.journaled

            def match_unless_following(seq):
                is_free = node.replica.standby is None
                return is_free and type(journaled).match_through(journaled, seq)

            journaled.match_through = match_unless_following
            self._later(lambda: vars(journaled).pop("match_through", None))

    def fill_disk(self, name):
        self.cluster.drives[name].free_bytes = 0
        self._later(lambda: setattr(self.cluster.drives[name], "free_bytes", AMPLE_BYTES))

    def partition(self, name):
        host = self.random.choice([other(name), self.random.choice(HOSTS)])
        both = [(name, host), (host, name)]
        self._block(self.random.choice([both, both[:1], both[1:]]))

    def lose_witness_replies(self, name):
        self._block([("witness", name), *([(other(name), name)] * self.clock.chance(0.5))])

    def _block(self, routes):
        self.cluster.network.blocked.update(routes)
        self._later(lambda: self.cluster.network.unblock(*routes))

    def isolate(self, name):
        self.cluster.isolate(name, [other(name), "witness"])
        self._later(lambda: self.cluster.reconnect(name))

    def reset(self, name):
        for end in list(self.cluster.nodes[name].ends):
            if end.far and self.clock.chance(0.5):
                end.reset("connection reset")
                self._later(lambda end=end: end.far.reset("connection reset"))

    def trap_disk(self, name):
        """Crash or fail between two operations, often while the node is recovering or rejoining."""
        kind = DiskError if self.clock.chance(0.3) else Crash
        if kind is DiskError and self.cluster.sync_behind and not self._take_risk():
            return
        self.cluster.drives[name].trap = [self.random.randint(0, 12), kind]
        if self.clock.chance(0.5):
            self.kill(name)
        self.clock.after(LONGEST_FAULT_S, lambda: self.cluster.start(name))

    def promote(self, name):
        node = self.cluster.nodes[name]
        if self.cluster.has_witness or self._take_risk():
            node.soon(lambda: node.replica.promote(force=False))

    def prune(self, name):
        self.cluster.prune(name)
        self._restart_later(name)

    def wipe(self, name):
        if self.clock.chance(0.5) and self._take_risk():
            self.cluster.wipe(name)
            self._restart_later(name)


def _recovers(cluster):
    """With the faults over, restart nodes as a supervisor would, until the pair is level."""
    for trader in cluster.traders:
        trader.eagerness = 0
    for _ in range(int(SETTLE_S)):
        cluster.start(*NODES)
        if cluster.clock.run(1.0, cluster.is_level):
            return True
        if cluster.has_witness and not _has_fit_node(cluster):
            break
    return False


def _has_fit_node(cluster):
    """Tell whether a node with a sound journal is listed, or there has never been a record."""
    record = cluster.witness.record
    for name, node in cluster.nodes.items():
        sound = node.replica is not None and node.replica.role is not Role.DAMAGED
        member = Identity(cluster.drives[name].root, node.config, node.env).member
        if record is None or (sound and record.lists(member)):
            return True
    return False


def _diverge(cluster):
    """Corrupt the primary's engine: the venue must stop before any client sees the result."""
    # A chance delay could make the primary go alone first, and then nothing would check it.
    cluster.clock.calm = True
    cluster.clock.run(0.7)
    cluster.settle()
    cluster.journaled(cluster.primary).machine.matcher.state.row("venue")["time"] = 2**60
    cluster.trade()
    cluster.expect(
        lambda: all(node.replica.role is Role.HALTED for node in cluster.nodes.values()),
        "both nodes should halt",
    )
    cluster.clock.run(0.1)
    cluster.check_traders(complete=False)
