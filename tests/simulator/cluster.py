"""A pair, perhaps replicas, two clients and a witness, and all that can be done to them."""

import functools
import io

from tests.simulator.checker import Checker
from tests.simulator.clock import Clock
from tests.simulator.disk import Drive
from tests.simulator.network import Network
from tests.simulator.processes import ACCOUNTS, WITNESS, Node, Trader, Witness, WitnessClient
from twinbook.journal.upkeep import delete_through
from twinbook.replication.config import Config, Roster
from twinbook.replication.messages.peer import Role

VENUE = b"simulated venue!"
NODES = ("a", "b")
REPLICAS = ("r1", "r2")
HOSTS = (*NODES, *REPLICAS, *ACCOUNTS, WITNESS)
SETTLE_S = 12.0


class Cluster:
    def __init__(
        self, seed=0, has_witness=True, sync_behind=False, may_go_alone=True, replicas=0, **settings
    ):
        self.replicas = REPLICAS[:replicas]
        self.first_pair = NODES
        self.names = (*NODES, *self.replicas)
        self.clock = Clock(seed)
        self.network = Network(self.clock)
        self.has_witness = has_witness
        self.sync_behind = sync_behind
        self.witness = Witness()
        self.checker = Checker(VENUE, self.clock, self.witness, sync_behind)
        self.settings = {
            "venue": VENUE,
            "peer_keys": lambda: ["peer"],
            "nodes": (*self.replicas, *NODES) if replicas else (),
            "book": "pin",
            "sync_behind": sync_behind,
            "may_go_alone": may_go_alone and has_witness,
            "timeout_s": 0.1,
            "stall_timeout_s": 0.6,
            "startup_wait_s": 0.4,
            "segment_bytes": 4096,
            "snapshot_every": 80,
            "snapshots_kept": 2,
            "recent_event_bytes": 16_000,
            "burst_s": 0.02,
            "open_scratch": io.BytesIO,
        } | settings
        self.drives = {
            name: Drive(self.clock, functools.partial(self.checker.frame_written, name))
            for name in self.names
        }
        self.boots = dict.fromkeys(self.names, 0)
        self.nodes = {}
        self.start(*self.names)
        self.traders = [Trader(self.network, each, self.names) for each in range(len(ACCOUNTS))]
        for trader in self.traders:
            trader.may_be_refused = lambda: self.checker.has_forked

    def start(self, *names):
        """Start those of the nodes that are not running."""
        for name in names:
            if name in self.nodes and self.nodes[name].alive:
                continue
            config = Config(name=name, roster=Roster(0, 0, self.first_pair), **self.settings)
            line = WitnessClient(self.network, name, self.witness) if self.has_witness else None
            boot = str(self.boots[name])
            self.nodes[name] = Node(
                self.network, config, self.drives[name], boot, line, self.checker.observe
            )

    def cut_power(self, name, in_order=True):
        """No one is told until `reconnect`."""
        self.isolate(name)
        self.nodes[name].kill()
        self.drives[name].lose_power(in_order)
        self.boots[name] += 1
        self.checker.power_lost(name)

    def wipe(self, name):
        self.nodes[name].kill()
        self.drives[name].wipe()
        self.checker.data_lost(name)

    def put_back_data(self, name, copy):
        self.nodes[name].kill()
        self.drives[name].put_back(copy)
        self.checker.data_lost(name)
        self.checker.has_old_copies = True

    def put_back_witness(self, record):
        self.witness.record = record
        self.checker.has_old_copies = True

    def prune(self, name):
        """Stop a node and drop the segments that no client and none of its snapshots needs."""
        self.nodes[name].kill()
        drive = self.drives[name]
        needed = min(trader.session.through for trader in self.traders)
        base = max((seq for seq in drive.snapshots.seqs() if seq <= needed), default=0)
        trap, drive.trap = drive.trap, None
        delete_through(drive.journal, base)
        drive.trap = trap

    def isolate(self, name, others=HOSTS):
        self.network.blocked.update(_routes(name, others))

    def reconnect(self, name):
        self.network.unblock(*_routes(name, HOSTS))

    def journaled(self, name):
        return self.nodes[name].storage.journaled

    def primary_on(self, name):
        return self.nodes[name].logic.primary if self.nodes[name].alive else None

    @property
    def primary(self):
        return next(name for name in self.names if self.primary_on(name))

    @property
    def pair(self):
        return max(node.config.roster for node in self.nodes.values()).members

    def is_paired(self):
        nodes = [self.nodes[name] for name in self.pair]
        if not all(node.alive for node in nodes):
            return False
        roles = {node.logic.role: node.logic for node in nodes}
        if roles.keys() != {Role.PRIMARY, Role.STANDBY}:
            return False
        primary, standby = roles[Role.PRIMARY].primary, roles[Role.STANDBY]
        return primary.serving and primary.gated and primary.in_sync and standby.in_sync

    def is_level(self):
        """Paired, with every command answered and nothing on its way."""
        sessions = [trader.session for trader in self.traders if trader.alive]
        if not all(each.connected and each.answered == each.last_request for each in sessions):
            return False
        if not self.is_paired():
            return False
        released = self.primary_on(self.primary).released
        return all(self.journaled(name).tip.seq == released for name in self.pair)

    def are_replicas_level(self):
        self.start(*self.names)
        others = [self.nodes[name] for name in self.names if name not in self.pair]
        return self.is_level() and all(
            node.alive
            and node.logic.replica
            and node.logic.replica.following
            and node.storage.journaled.matched == self.journaled(self.primary).matched
            for node in others
        )

    def expect(self, condition, what, seconds=SETTLE_S):
        assert self.clock.run(seconds, condition), f"{what}, but: {self.describe()}"

    def settle(self):
        """Stop trading, wait for the answers, and check everything."""
        for trader in self.traders:
            trader.eagerness = 0
        self.expect(self.is_level, "the pair should be level")
        self.expect(self.are_replicas_level, "the replicas should be level")
        self.checker.check_converged([self.journaled(name) for name in self.names])
        self.check_traders(complete=True)

    def check_traders(self, complete):
        for trader in self.traders:
            self.checker.check_trader(trader, complete)

    def trade(self, count=3):
        """Have the first client send one batch now."""
        trader = self.traders[0]
        trader.soon(lambda: trader.trade(count))

    def describe(self):
        nodes = [
            f"{name} is {node.logic.role} ({node.logic.note})"
            if node.alive
            else f"{name} is down ({node.stopped_by})"
            for name, node in self.nodes.items()
        ]
        clients = [f"{trader.host} hears {trader.session.trouble}" for trader in self.traders]
        return "; ".join([*nodes, *clients, str(self.witness.record)])


def other(name):
    return "b" if name == "a" else "a"


def _routes(name, others):
    return [route for host in others for route in ((name, host), (host, name))]
