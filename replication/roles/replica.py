"""The replica: a node outside the pair, which follows whichever node leads, and never confirms."""

from collections import deque

from twinbook.engine.model.times import SECOND, format_time
from twinbook.replication.config import Config
from twinbook.replication.failover.gossip import Gossip, Heard
from twinbook.replication.failover.heartbeat import call_node
from twinbook.replication.messages.peer import NO_DIGEST, Divergence, Fork, ReleasedFrames
from twinbook.replication.roles.follower import Follower
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.transport.codec import Message
from twinbook.replication.transport.environment import Environment, Service

SILENT_TIMEOUTS = 12  # of `stall_timeout_s`; a long message over a slow network is silence too


class ReplicaFollower(Follower):
    """A replica's end of one connection, which compares its digests with the primary's."""

    def __init__(self, config: Config, env: Environment, storage: NodeData, primary: str) -> None:
        handshake = call_node(config, env, primary, Service.REPLICATION)
        super().__init__(config, env, storage, primary, handshake, trusts_force=True)
        self.released = 0  # by the primary, as its last message said
        self._digests: deque[tuple[int, bytes]] = deque()  # the primary's, each after its command

    def _handle(self, message: Message) -> None:
        if not isinstance(message, ReleasedFrames) or (len(message.data) and not self.following):
            super()._handle(message)
            return
        data, offset, self.released = memoryview(message.data), 0, message.released
        while offset < len(data):
            frame = self._append(data, offset)
            offset += len(frame.data)
        if offset and frame.last_seq > self._kept:
            self._storage.watermarks.raise_released(frame.last_seq)
            if message.digest != NO_DIGEST:
                self._digests.append((frame.last_seq, message.digest))

    def _match(self) -> bool:
        journaled, digests = self._storage.journaled, self._digests
        journaled.match_through(digests[0][0] if digests else journaled.tip.seq)
        if digests and digests[0][0] == journaled.matched:
            seq, digest = digests.popleft()
            ours = journaled.event_buffer.at(seq)
            if ours and ours.digest != digest:
                raise Divergence(seq)
        journaled.event_buffer.trim(journaled.matched)
        return journaled.matched < journaled.tip.seq


class Replica:
    """The role of a node that is not on the roster, and how far it is behind."""

    def __init__(self, config: Config, env: Environment, storage: NodeData, gossip: Gossip) -> None:
        self._config = config
        self._env = env
        self._storage = storage
        self._gossip = gossip
        self.follower: ReplicaFollower | None = None
        self.fault = ""  # why it cannot follow a primary that it hears
        self._dial_at = env.now
        self._released = 0  # the most that it knows the present primary, or the last, to have
        self._last_primary: Heard | None = None
        self._began_at = env.steady_time
        self._level_at: int | None = None  # it has all that was released before this time
        self._goal: tuple[int, int] | None = None  # a command, and a time by which it was released

    @property
    def following(self) -> bool:
        """Whether it is taking a primary's frames."""
        return self.follower is not None and self.follower.following

    @property
    def lag_commands(self) -> int:
        """How many commands it knows to have been released, and has not matched."""
        return max(0, self._released - self._storage.journaled.matched)

    @property
    def lag_s(self) -> float:
        """For how long it may have lacked a released command."""
        env, last_time = self._env, self._storage.journaled.matcher.time
        if self.following and self._gossip.primary and not self.lag_commands:
            return 0.0
        if self._level_at is None and last_time:  # it has not yet been level in this run
            return max(0, env.wall_time - last_time) / SECOND
        return (env.steady_time - (self._level_at or self._began_at)) / SECOND

    def step(self) -> bool:
        """Follow the primary. Return whether there is more to do at once, or raise Divergence."""
        primary, follower = self._gossip.primary, self.follower
        self._last_primary = primary or self._last_primary
        if self._storage.disk_space.is_short:
            self._fail("waiting for disk space, to catch up")
            return False
        if follower is None:
            if primary and self._env.now >= self._dial_at:
                self.follower = ReplicaFollower(
                    self._config, self._env, self._storage, primary.name
                )
            more = False
        else:
            more = self._advance(follower, primary)
        if primary:
            self._measure(primary)
        return more

    def close(self) -> None:
        """Hang up."""
        if self.follower:
            self.follower.link.close()
            self.follower = None

    def describe_loss(self) -> str:
        """Say how far it has got, and what it knows of the commands that it lacks."""
        name, journaled, last = self._config.name, self._storage.journaled, self._last_primary
        end = journaled.tip.seq
        if not end:
            return f"{name} has no commands at all"
        facts = [f"{name} has the commands through {end}, of {format_time(journaled.last_time)}"]
        if last is None:
            facts.append("it has heard no primary since it started")
        else:
            facts.append(
                f"it last heard the primary {last.name} {self._env.now - last.at:,.1f} s ago, and"
                f" lacks {max(0, self._released - end):,} commands that were released by then"
            )
        facts += (
            f"{each.name} answers, and has the commands through {each.beacon.seq}"
            for each in self._gossip.heard
            if (each.beacon.epoch, each.beacon.seq) > (journaled.tip.epoch, end)
        )
        return "; ".join(facts)

    def _advance(self, follower: ReplicaFollower, primary: Heard | None) -> bool:
        try:
            more = follower.advance()
        except Fork:
            self._fail(
                f"cannot follow {follower.primary}, which lacks commands that {self._config.name}"
                " has and that were released; compare them with `twinbook journal diff`, and then"
                " either promote this node with --force, or move its data folder away"
            )
            return False
        timeouts = SILENT_TIMEOUTS if follower.admitted else 1
        follower.hang_up_if_silent(timeouts * self._config.stall_timeout_s)
        if follower.error:
            self._fail(follower.error)
        elif follower.link.ended or (primary and primary.name != follower.primary):
            self.close()
            self._dial_at = self._env.now + self._config.beat_s
        elif follower.following:
            self.fault = ""
        return more

    def _fail(self, fault: str) -> None:
        self.close()
        self.fault, self._dial_at = fault, self._env.now + self._config.stall_timeout_s

    def _measure(self, primary: Heard) -> None:
        told = self.follower.released if self.follower else 0
        self._released = max(primary.beacon.released, told)
        if not self.following:
            self._goal = None
        elif self._goal is None or self._goal[0] <= self._storage.journaled.matched:
            self._level_at = self._goal[1] if self._goal else self._level_at
            age = round((self._env.now - primary.at) * SECOND)
            self._goal = (self._released, self._env.steady_time - age)
