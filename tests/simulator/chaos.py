"""One seed: random faults under load, then calm, and then everything must be right."""

import logging
import random
from contextlib import suppress

from tests.simulator.cluster import HOSTS, NODES, SETTLE_S, Cluster, other
from tests.simulator.disk import AMPLE_BYTES, Crash
from tests.simulator.processes import START_S
from twinbook.engine.records import FIRST_RULES, RULES_VERSION
from twinbook.journal.disk import DiskError
from twinbook.replication.messages.peer import Role
from twinbook.replication.storage.identity import Identity
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.simulator")

FAULTS_S = 1.6
LONGEST_FAULT_S = 0.5
CLOCK_ERRORS_S = (1, 60, 86_400, 365 * 86_400)
TRADED, HALTED, FORCED, LOST = "traded", "halted", "forced", "lost"


def run_seed(seed, only_fault=None):
    """Return how the venue came out of the faults, which may be limited to one kind by name.

    TRADED  by itself, with nothing lost
    HALTED  it stays down, as the faults destroyed every copy that was fit to lead
    FORCED  it halted over an old copy and said why, and an operator's force then mended it
    LOST    it trades, without commands of which old copies had replaced every trace
    """
    choose, pick = random.Random(seed).random, random.Random(-seed).choice
    cluster = Cluster(
        seed,
        has_witness=choose() < 0.85,
        sync_behind=choose() < 0.25,
        may_go_alone=choose() < 0.8,
        slice_events=pick([2, 8, 4096]),
        slices_per_turn=pick([1, 2]),
        recent_event_bytes=pick([6000, 16_000]),
        opening_rules=RULES_VERSION if seed % 3 else FIRST_RULES,
        replicas=int(seed % 5 == 0),
    )
    FaultSchedule(cluster).run(only_fault)
    has_recovered = _recovers(cluster)
    if has_recovered and cluster.checker.has_forked:
        cluster.checker.check_nothing_known_is_lost(cluster.journaled(cluster.primary).tip)
        return LOST
    if not has_recovered and cluster.checker.has_old_copies and _force(cluster):
        return FORCED
    if not has_recovered:
        if not cluster.checker.has_forked:
            cluster.check_traders(complete=False)
        assert cluster.has_witness and not _has_fit_node(cluster), (
            f"trading did not resume: {cluster.describe()}"
        )
        return HALTED
    cluster.trade()
    cluster.settle()
    _check_clock(cluster)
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

    def run(self, only_fault=None):
        faults = [self.kill, self.cut_power, self.pause, self.partition, self.partition]
        faults += [self.isolate, self.reset, self.trap_disk, self.promote, self.prune]
        faults += [self.lose_witness_replies, self.wipe, self.slow_matcher, self.fill_disk]
        faults += [self.kill_between_slices, self.jump_clock]
        if self.clock.chance(0.4):
            faults += [self.old_witness, self.old_data, self.old_witness_for_a_stale_node]
        chosen = self.random.sample(faults, self.random.randint(2, len(faults)))
        if only_fault:
            chosen = [getattr(self, only_fault)]
        for _ in range(self.random.randint(2, 9)):
            fault, name = self.random.choice(chosen), self.random.choice(NODES)
            self.clock.after(self.random.uniform(0, FAULTS_S), self._announced(fault, name))
        for name in self.cluster.replicas * 3:
            fault = self.random.choice(self.replica_faults)
            self.clock.after(self.random.uniform(0, FAULTS_S), self._announced(fault, name))
        if self.cluster.settings.get("opening_rules") == FIRST_RULES:
            for name in NODES * 2:
                self.clock.after(
                    self.random.uniform(0, FAULTS_S), self._announced(self.upgrade, name)
                )
        self.clock.run(FAULTS_S + LONGEST_FAULT_S)
        for drive in self.cluster.drives.values():
            drive.trap = None
        self.clock.errors_s.clear()

    @property
    def replica_faults(self):
        return [self.kill, self.pause, self.reset, self.fill_disk, self.cut_off, self.lose_replica]

    def cut_off(self, name):
        self._block([route for host in NODES for route in ((name, host), (host, name))])

    def lose_replica(self, name):
        """Its disk, or only its power."""
        self.cluster.wipe(name) if self.clock.chance(0.5) else self.cluster.cut_power(name)
        self._later(lambda: (self.cluster.reconnect(name), self.cluster.start(name)))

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
            is_sound = node.logic.role is not Role.DAMAGED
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
        if node.alive and node.logic.standby:
            journaled = node.storage.journaled

            def match_unless_following(seq):
                is_free = node.logic.standby is None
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
            node.soon(lambda: node.logic.promote(force=False))

    def upgrade(self, name):
        """Ask a primary for the newest rules, and often kill a node while that is on its way."""

        def ask():
            if primary := self.cluster.primary_on(name):
                with suppress(Refusal):
                    primary.upgrade(alone=self.clock.chance(0.5))

        self.cluster.nodes[name].soon(ask)
        if self.clock.chance(0.2):
            victim = self.random.choice(NODES)
            self.clock.after(self.random.uniform(0, 0.005), self._announced(self.kill, victim))

    def prune(self, name):
        self.cluster.prune(name)
        self._restart_later(name)

    def jump_clock(self, name):
        errors = self.clock.errors_s
        error = self.random.choice(CLOCK_ERRORS_S) * self.random.choice([1, 1, -1])
        for host in NODES if self.clock.chance(0.25) else [name]:
            errors[host] = error
            if self.clock.chance(0.5):
                self._later(lambda host=host: errors.pop(host, None))

    def old_witness(self, name):
        witness = self.cluster.witness
        if witness.earlier:
            self.cluster.put_back_witness(self.random.choice(witness.earlier))

    def old_witness_for_a_stale_node(self, name):
        """One node trades alone and stops, and the other returns to the record that listed it."""
        cluster, copy = self.cluster, self.cluster.witness.record

        def put_back():
            cluster.nodes[other(name)].kill()
            cluster.put_back_witness(copy)
            cluster.start(name)
            self.clock.after(self.random.uniform(0, 1), lambda: cluster.start(other(name)))

        if cluster.has_witness:
            cluster.nodes[name].kill()
            self._later(put_back)

    def old_data(self, name):
        cluster = self.cluster
        names = NODES if self.clock.chance(0.25) else [name]
        copies = {each: cluster.drives[each].copy() for each in names}

        def put_back():
            for each, copy in copies.items():
                cluster.put_back_data(each, copy)
                self._restart_later(each)
            if self.clock.chance(0.5):
                self.kill(other(name))

        if self._take_risk():
            self._later(put_back)

    def wipe(self, name):
        if self.clock.chance(0.5) and self._take_risk():
            self.cluster.wipe(name)
            self._restart_later(name)


def _pair(cluster):
    return [cluster.nodes[name] for name in cluster.pair]


def _recovers(cluster):
    """With the faults over, restart nodes as a supervisor would, until the pair is level."""
    for trader in cluster.traders:
        trader.eagerness = 0
    for _ in range(int(SETTLE_S)):
        cluster.start(*NODES)
        if cluster.clock.run(1.0, cluster.is_level):
            return True
        is_forked = all(node.storage.watermarks.is_forked for node in _pair(cluster))
        if is_forked or (cluster.has_witness and not _has_fit_node(cluster)):
            break
    return False


def _force(cluster):
    """Do as the nodes' notes say, if either has a sound journal: promote it by force."""
    cluster.start(*NODES)
    cluster.clock.run(0.5)
    if cluster.clock.run(1.5, cluster.is_paired):
        cluster.expect(cluster.is_level, "the pair should be level")
        cluster.checker.check_nothing_known_is_lost(cluster.journaled(cluster.primary).tip)
        return True
    assert not any(map(cluster.primary_on, NODES)), f"it should have halted: {cluster.describe()}"
    sound = [node for node in _pair(cluster) if node.alive and node.logic.role is not Role.DAMAGED]
    if not sound:
        return False
    assert all(node.logic.note for node in sound), "a node does not say why it halted"
    chosen = cluster.clock.random.choice(sound)
    chosen.soon(lambda: chosen.logic.promote(force=True))
    cluster.expect(lambda: cluster.primary_on(chosen.host), "the chosen node should lead")
    cluster.start(*NODES)
    cluster.expect(cluster.is_level, "force should mend it")
    return True


def _check_clock(cluster):
    """With every clock right again, the venue keeps the true time or says that it does not."""
    clock = cluster.nodes[cluster.primary].logic.clock
    cluster.clock.run(0.2)
    is_right = abs(clock.now() / 1e9 - START_S - cluster.clock.now) < 1
    assert is_right or (clock.note and cluster.checker.began_on_a_wrong_clock), "the time is wrong"


def _has_fit_node(cluster):
    """Tell whether a node with a sound journal is listed, or there has never been a record."""
    record = cluster.witness.record
    for node in _pair(cluster):
        sound = node.logic is not None and node.logic.role is not Role.DAMAGED
        member = Identity(cluster.drives[node.host].root, node.config, node.env).member
        if record is None or (sound and record.lists(member)):
            return True
    return False


def _diverge(cluster):
    """Corrupt the primary's engine: the venue must stop before any client sees the result."""
    # A chance delay could make the primary go alone first, and then nothing would check it.
    cluster.clock.calm = True
    cluster.clock.run(0.7)
    cluster.settle()
    cluster.journaled(cluster.primary).machine.matcher.state.row("venue")["time"] = 2**62
    cluster.trade()
    cluster.expect(
        lambda: all(node.logic.role is Role.HALTED for node in _pair(cluster)),
        "both nodes should halt",
    )
    cluster.clock.run(0.1)
    cluster.check_traders(complete=False)
