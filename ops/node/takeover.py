"""A node's trial, every few seconds, of all that it would need to take over."""

import logging
import shutil
import socket
import time
from dataclasses import dataclass, field

from twinbook.ops.settings.expiry import expiries
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.failover.outlook import Fitness
from twinbook.replication.roles.node import Node
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.environment import (
    Environment,
    Steps,
    Task,
    Worker,
    busy,
    on_worker,
)
from twinbook.replication.witness.record import Member, Witness, WitnessError, WitnessRecord

log = logging.getLogger("twinbook.node")

INTERVAL_S = 2.0
HUNG_S = 10.0
DIAL_TIMEOUT_S = 2.0
NOT_LISTED = (
    "its witness does not list it, although the primary's does;"
    " give both nodes the same [witness], and restart the one that changes"
)


@dataclass
class Trial:
    """What one trial found."""

    witness_fault: str = ""
    record: WitnessRecord | None = None
    faults: list[str] = field(default_factory=list)  # all but the witness's
    warnings: list[str] = field(default_factory=list)
    first_expiry: int = 0


class TakeoverCheck:
    """A step of the main loop that runs trials, and tells what the last one means for the node.

    Trials have their own thread and their own `witness` client, so no promotion waits for one.
    """

    def __init__(
        self, settings: VenueSettings, env: Environment, node: Node, witness: Witness | None
    ) -> None:
        self._settings = settings
        self._env = env
        self._node = node
        self._any_witness = witness
        self._clients = settings.node(node.config.name).clients
        self._loaded = expiries(settings.tls)  # unlike the witness's, these are read only once
        self._task: Task | None = None
        self._began_at = -INTERVAL_S
        self._trial = Trial()
        self._tried_as: tuple[Member, int] | None = None
        self._was_blocked = False

    @property
    def _witness(self) -> Witness | None:
        return self._any_witness if self._node.config.peer else None

    def step(self) -> None:
        """Begin a trial if it is time to, or if the node's standing has changed since the last."""
        is_due = self._env.now >= self._began_at + INTERVAL_S
        if not busy(self._task) and (is_due or self._tried_as != self._standing()):
            self._began_at = self._env.now
            self._task = self._env.start(self._run())

    def fitness(self) -> Fitness:
        """Return what is known now. It does no I/O."""
        trial, standing = self._trial, self._standing()
        witness_fault = trial.witness_fault
        if self._witness and busy(self._task) and self._env.now > self._began_at + HUNG_S:
            witness_fault = (
                witness_fault or f"a trial write to the witness is taking over {HUNG_S:g} s"
            )
        faults = [witness_fault, *trial.faults] if witness_fault else [*trial.faults]
        is_listed = False
        if standing and standing == self._tried_as and self._witness and not witness_fault:
            (member, epoch), record = standing, trial.record
            is_listed = record is not None and record.lists(member) and record.epoch >= epoch
            if not is_listed:
                faults.append(NOT_LISTED)
        if standing and self._node.storage.disk_space.is_short:
            faults.append("its disk is nearly full")
        return Fitness(
            can_take_over=is_listed and not faults,
            witness_down=bool(witness_fault),
            faults=faults,
            warnings=trial.warnings,
            first_expiry=trial.first_expiry,
        )

    def _standing(self) -> tuple[Member, int] | None:
        """Return the data and the epoch with which the witness should list a standby in sync."""
        storage = self._node.storage
        if not self._node.in_sync:
            return None
        return storage.identity.member, storage.journaled.tip.epoch

    def _run(self) -> Steps[None]:
        standing = self._standing()
        self._trial = yield from on_worker(Worker.TRIAL, lambda: self._try(standing is not None))
        self._tried_as = standing
        faults = self.fitness().faults
        if faults and not self._was_blocked:
            log.warning("failed a check: %s", "; ".join(faults), extra=log_fields("check_failed"))
        elif self._was_blocked and not faults:
            log.info("passes its checks again", extra=log_fields("checks_passed"))
        self._was_blocked = bool(faults)

    def _try(self, is_standby: bool) -> Trial:
        trial = Trial()
        fence = self._settings.failover.fence_command if self._node.config.peer else None
        if witness := self._witness:
            try:
                witness.try_write()
                trial.record = witness.read()
            except WitnessError as error:
                trial.witness_fault = str(error)
        if fence and not shutil.which(fence[0]):
            trial.faults.append(
                f"the fence command {fence[0]} is missing or not executable; install it"
            )
        if is_standby and (fault := _why_unreachable(self._clients)):
            trial.faults.append(fault)
        now, ends = time.time(), sorted({*self._loaded, *expiries(self._settings.witness)})
        for each in ends:
            if each.is_near(now):
                found = trial.faults if each.at < now else trial.warnings
                found.append(f"{each.describe(now)}; renew it, and restart the node")
        trial.first_expiry = min((each.at for each in ends), default=0)
        return trial


def _why_unreachable(clients: Address) -> str:
    try:
        socket.create_connection(clients, DIAL_TIMEOUT_S).close()
    except OSError as error:
        return (
            f"its client port {clients} does not answer ({error.strerror or error});"
            " check the host's addresses and firewall"
        )
    return ""
