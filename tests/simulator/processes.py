"""Simulated processes around the real node, ingress, heartbeat and client logic."""

import functools

from tests.simulator.disk import MIN_FREE_BYTES, Crash
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Action, Command, Side, TimeInForce
from twinbook.gateway.client.session import Session
from twinbook.journal.disk import DiskError
from twinbook.journal.segments import JournalDamage
from twinbook.replication.access.keys import Key, KeyRole, Keys
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.failover.heartbeat import HeartbeatSender
from twinbook.replication.roles.node import Node as NodeLogic
from twinbook.replication.sequencer.ingress import Ingress
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.transport.environment import Environment, Job, Service, Worker
from twinbook.replication.transport.handshake import Authority, Credential, Refusal, verifier_of
from twinbook.replication.witness.record import WitnessError

START_S = 1_800_000_000  # since 1970
TICK_S = 0.03
JOB_S = 0.002
TURN_S = 0.0002  # so that a fault can fall between two slices of a frame
ACCOUNTS = ("alice", "bob")
KEYS = Keys(Key(name, KeyRole.TRADE, verifier_of(name)) for name in ACCOUNTS)
WITNESS = "witness"


def opening():
    listing = commands.list_instrument(0, Instrument.of("SIM", "1"))
    accounts = [commands.open_account(number, name) for number, name in enumerate(ACCOUNTS)]
    return join_commands([listing, *accounts])


class Process:
    """Steps whenever something has happened to it, and at each tick, unless it is paused."""

    def __init__(self, network, host):
        self.network = network
        self.clock = network.clock
        self.host = host
        self.env = Environment(self.clock.random.randbytes)
        self.alive = True
        self.paused = False
        self.ends = []
        self.held_workers = set()
        self._workers = {worker: [] for worker in Worker}
        self._postponed = []
        self._has_turn = False
        self._tell_time()
        self.clock.after(0, self._tick)

    def soon(self, action=lambda: None):
        if self.paused:
            self._postponed.append(action)
        elif self.alive:
            self._tell_time()
            self.guarded(functools.partial(self._act, action))

    def resume(self):
        self.paused = False
        postponed, self._postponed = self._postponed, []
        # A process that wakes may look at the clock before it looks at its sockets.
        for action in [lambda: None, *postponed]:
            self.soon(action)

    def release(self, worker):
        self.held_workers.discard(worker)
        self._start_job(worker)

    def guarded(self, action):
        action()

    def kill(self):
        if self.alive:
            self.alive = self.paused = False
            for end in self.ends:
                end.die()

    def _act(self, action):
        action()
        more = self.step()
        self._carry_out(self.env)
        self.ends[:] = [end for end in self.ends if end.flush()]
        if not self._has_turn and (more or any(end.has_freed for end in self.ends)):
            self._has_turn = True
            self.clock.after(self.clock.delay(TURN_S), lambda: self.soon(self._begin_turn))

    def _begin_turn(self):
        self._has_turn = False

    def _carry_out(self, env):
        for action in env.take_actions():
            if not isinstance(action, Job):
                self.network.dial(self, action)
                continue
            self._workers[action.worker].append(action)
            if len(self._workers[action.worker]) == 1:
                self._start_job(action.worker)

    def _start_job(self, worker):
        if self._workers[worker] and worker not in self.held_workers:
            self._in_a_moment(lambda: self._run_job(self._workers[worker][0]))

    def _run_job(self, job):
        try:
            outcome = (job.run(), None)
        except Exception as error:
            outcome = (None, error)

        def finish():
            self._workers[job.worker].pop(0)
            self._start_job(job.worker)
            job.task.resume(*outcome)

        self._in_a_moment(finish)

    def _in_a_moment(self, action):
        self.clock.after(self.clock.delay(JOB_S / 2), lambda: self.soon(action))

    def _tick(self):
        if self.alive:
            self.clock.after(TICK_S, self._tick)
            if not self.paused:
                self.soon(self.tick)

    def tick(self):
        pass

    def _tell_time(self):
        self.env.advance(
            self.clock.now, int((START_S + self.clock.now + self.clock.errors_s[self.host]) * 1e9)
        )


class Node(Process):
    """What `ops/node/process.py` is to a real host."""

    def __init__(self, network, config, drive, boot, witness, observe):
        super().__init__(network, config.name)
        network.servers[config.name] = self
        self.storage = NodeData(config, self.env, drive.root, drive.journal, drive.snapshots)
        self.config = config
        self._drive = drive
        self.logic = None
        self.stopped_by = None
        self.observe = observe
        self._heartbeats = HeartbeatSender(config, self.env)
        self._sent = None
        self.guarded(lambda: self._start(config, boot, witness))

    def _start(self, config, boot, witness):
        self.logic = NodeLogic(config, self.env, self.storage, boot, opening, witness)
        self.ingress = Ingress(self.env, self.logic, KEYS, RateLimits())

    def guarded(self, action):
        """Any error but these is a bug, and fails the seed."""
        try:
            action()
        except (Crash, DiskError, JournalDamage) as error:
            self.stopped_by = error
            self.kill()
            if isinstance(error, DiskError):
                self.storage.fail(error)

    def accept(self, link, service):
        if service is Service.CLIENTS:
            self.ingress.accept(link)
        else:
            self.logic.peer_acceptor.accept(link, service)

    def tick(self):
        self._sent = None

    def step(self):
        logic = self.logic
        self.storage.disk_space.note(self._drive.free_bytes, MIN_FREE_BYTES)
        more = logic.step()
        self.observe(self)
        more |= self.ingress.step()
        is_due = self._sent is None or logic.beacon.is_urgent_after(self._sent)
        self._heartbeats.step(logic.beacon if is_due else None)
        self._sent = logic.beacon if is_due else self._sent
        return more


class Trader(Process):
    """A client that sends a few random commands now and then, and keeps all that it sees."""

    def __init__(self, network, account, nodes):
        super().__init__(network, ACCOUNTS[account])
        self.account = account
        credential = Credential(Authority.ACCOUNT, self.host, self.host)
        name = self.clock.random.choice(["", "desk"])
        self.session = Session(
            self.env, nodes, [credential], name=name, takes_blank_names=bool(account)
        )
        self.eagerness = 0.4
        self.first_seq = None
        self.sent = []
        self.seen = []
        self.may_be_refused = lambda: False

    def guarded(self, action):
        try:
            action()
        except Refusal:
            if not self.may_be_refused():
                raise
            self.kill()

    def tick(self):
        if self.first_seq is not None and self.clock.chance(self.eagerness):
            for _ in range(self.clock.random.choice([1, 1, 3])):
                self.trade(self.clock.random.randint(1, 6))

    def trade(self, count):
        random = self.clock.random
        batch = Command.zeros(count)
        for command in batch:
            command["action"] = random.choice([Action.NEW] * 3 + [Action.CANCEL, Action.MODIFY])
            command["account"], command["id"] = self.account, random.randrange(20)
            command["side"] = random.choice([Side.BUY, Side.SELL])
            command["tif"] = random.choice([TimeInForce.GTC, TimeInForce.GTC, TimeInForce.IOC])
            command["price"], command["qty"] = random.randint(98, 102), random.randint(1, 9)
        if self.clock.chance(0.1):  # an iceberg, whose fills make one command span several slices
            batch[0]["action"], batch[0]["qty"], batch[0]["display_qty"] = Action.NEW, 12, 1
        self.session.submit(batch)
        self.sent.append(batch)

    def step(self):
        session = self.session
        session.step()
        if self.first_seq is None and session.connected:
            self.first_seq = session.through
        self.seen += session.inbox
        session.inbox.clear()


class Witness:
    """The one true record, and those that a backup could hold."""

    def __init__(self):
        self.record = None
        self.earlier = []

    def swap(self, expected, new):
        if self.record == expected:
            self.earlier.append(self.record)
            self.record = new
        return self.record


class WitnessClient:
    """One host's way to the witness, on which a request or a reply can be lost, or come late."""

    def __init__(self, network, host, witness):
        self._network = network
        self._host = host
        self._witness = witness

    def read(self):
        return self._call(lambda: self._witness.record)

    def swap(self, expected, new):
        return self._call(lambda: self._witness.swap(expected, new))

    def try_write(self):
        self._call(lambda: None)

    def _call(self, request):
        network = self._network
        if not network.reaches(self._host, WITNESS):
            if network.clock.chance(0.3):
                network.clock.after(network.clock.random.uniform(0, 0.6), request)
            raise WitnessError("the request is lost or late")
        answer = request()
        if not network.reaches(WITNESS, self._host):
            raise WitnessError("the reply is lost")
        return answer
