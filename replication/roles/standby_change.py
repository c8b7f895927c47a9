"""An operator's request that a replica take the standby's place, while the primary trades.

The old standby is swapped out at the witness first. So when any node hears of the new roster, only
the primary may lead, and the roster cannot leave out a node that holds the only copy of a command.
"""

from twinbook.replication.config import Config, Roster
from twinbook.replication.failover.gossip import Gossip
from twinbook.replication.messages.peer import Role
from twinbook.replication.roles.primary import Primary
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import Refusal


class StandbyChange:
    """One change of the standby. It is `done` once the roster has changed, or it is refused."""

    def __init__(
        self, config: Config, env: Environment, primary: Primary | None, gossip: Gossip, name: str
    ) -> None:
        """Raise Refusal unless this node leads, and hears a sound replica of that name."""
        if primary is None:
            raise Refusal(f"{config.name} is not the primary")
        self._config = config
        self._env = env
        self._primary = primary
        self._deadline = env.now + config.stall_timeout_s
        self.name = name
        self.refusal = ""
        self.done = name == config.peer
        if not self.done and (reason := self._why_not(gossip)):
            raise Refusal(reason)

    def step(self, primary: Primary | None) -> Roster | None:
        """Go on, given the node's present role. Return the roster once it is to change."""
        if self.done:
            return None
        if primary is not self._primary:
            self.done, self.refusal = True, f"{self._config.name} is no longer the primary"
            return None
        is_out = primary.dismiss_standby()
        if not is_out and self._env.now < self._deadline and not primary.membership.error:
            return None
        self.done = True
        primary.await_standby()
        if not is_out:
            self.refusal = primary.membership.error or "the witness does not answer"
            return None
        return self._config.roster.revised(primary.epoch, self._config.name, self.name)

    def _why_not(self, gossip: Gossip) -> str:
        config, name = self._config, self.name
        heard = next((each for each in gossip.heard if each.name == name), None)
        if name == config.name:
            return f"{name} is the primary; to make it the standby, promote the other node"
        if name not in config.nodes:
            return f"the venue.toml of {config.name} has no replica {name[:64]!r}"
        if heard is None:
            return f"{config.name} does not hear {name}; start it, and wait until it follows"
        if heard.beacon.role is not Role.REPLICA:
            return f"{name} is {heard.beacon.role}; see `twinbook status`"
        if heard.beacon.short_of_room:
            return f"{name}'s disk is nearly full"
        if error := self._primary.membership.error:
            return f"{error}; a standby cannot be listed until the witness is back"
        return ""
