"""The primary's dealings with the witness: listing the standby, and swapping it out."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from twinbook.replication.config import Config
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import (
    Environment,
    Steps,
    Task,
    Worker,
    busy,
    on_worker,
)
from twinbook.replication.witness.record import Member, Witness, WitnessError, WitnessRecord

log = logging.getLogger("twinbook.replication")

POLL_S = 1.0
# The primary notes how much it has released, so that data restored from an older copy is seen to be
# short. It does so at each poll after a quiet time, but on average only this often.
CHECKPOINT_S = 10.0
CHECKPOINTS_IN_A_ROW = 30


class Membership:
    """The primary's copy of the witness's record, changed by one call at a time.

    With no witness, the record lives only here.
    """

    def __init__(
        self, config: Config, env: Environment, witness: Witness | None, record: WitnessRecord
    ) -> None:
        self._config = config
        self._env = env
        self._witness = witness
        self.has_witness = witness is not None
        self.record = record
        self.may_promote: Member | None = None  # listed, or named in a swap that may yet land
        self.deposed_by: WitnessRecord | None = None
        self.error = ""
        self._task: Task | None = None
        self._retry_at = 0.0
        self._poll_at = env.now + POLL_S
        self._checkpoint_at = -math.inf

    def set_standby(self, standby: Member | None, released: int) -> None:
        """Try to make the record say so. Call again until it does."""
        if not busy(self._task) and self._env.now >= self._retry_at:
            self.may_promote = standby or self.may_promote
            new = replace(self.record, revision=self.record.revision + 1, standby=standby)
            self._task = self._env.start(self._swap(replace(new, seq=max(new.seq, released))))

    def poll(self, released: int) -> None:
        """Look now and then whether we have been deposed, and note how much has been released."""
        now, record = self._env.now, self.record
        if not self._witness or busy(self._task) or now < self._poll_at:
            return
        if (
            now >= self._checkpoint_at
            and released > record.seq
            and self.may_promote == record.standby
        ):
            earliest = now - CHECKPOINTS_IN_A_ROW * CHECKPOINT_S
            self._checkpoint_at = max(self._checkpoint_at, earliest) + CHECKPOINT_S
            self.set_standby(record.standby, released)
        else:
            self._task = self._env.start(self._read(self._witness))

    def poll_soon(self) -> None:
        """Have the next `poll` go to the witness."""
        self._poll_at = self._env.now

    def close(self) -> None:
        """Ignore any answer still to come."""
        if self._task:
            self._task.cancel()

    def _read(self, witness: Witness) -> Steps[None]:
        """Only a good write clears an error, since a witness that is full still reads."""
        if (yield from self._ask(witness, witness.read)) and self.error:
            try:
                yield from on_worker(Worker.WITNESS, witness.try_write)
            except WitnessError as error:
                self.error = str(error)
            else:
                self._clear_error()

    def _swap(self, new: WitnessRecord) -> Steps[None]:
        witness, expected = self._witness, self.record
        if witness is None:
            self.record = new
        elif (yield from self._ask(witness, lambda: witness.swap(expected, new))):
            self._clear_error()
        # Only a swap that we saw succeed has made every earlier, unanswered one harmless.
        if self.record == new:
            self.may_promote = new.standby
            if new.standby not in (None, expected.standby):
                log.info(
                    "%s is in sync, and may promote",
                    new.standby.name,
                    extra=log_fields("in_sync", standby=new.standby.name, epoch=new.epoch),
                )

    def _ask(self, witness: Witness, call: Callable[[], WitnessRecord | None]) -> Steps[bool]:
        """Make a call, note the record that it finds, and return whether it was answered."""
        try:
            found = yield from on_worker(Worker.WITNESS, call)
            if self._is_older(stale := found):
                log.warning("the witness has lost its record, or has an old one; writing it again")
                again = replace(self.record, revision=self.record.revision + 1)
                found = yield from on_worker(Worker.WITNESS, lambda: witness.swap(stale, again))
        except WitnessError as error:
            if not self.error:
                log.warning(
                    "%s; roles cannot change until it is back",
                    error,
                    extra=log_fields("witness_lost"),
                )
            self.error = str(error)
            self._retry_at = self._env.now + self._config.beat_s
            self._poll_at = self._env.now + POLL_S
            return False
        self._note(found)
        self._poll_at = self._env.now + POLL_S
        return True

    def _is_older(self, found: WitnessRecord | None) -> bool:
        return self.record.is_newer_than(found)

    def _clear_error(self) -> None:
        if self.error:
            log.info("the witness is back", extra=log_fields("witness_back"))
        self.error = ""

    def _note(self, found: WitnessRecord | None) -> None:
        if found is None or self._is_older(found):
            return
        if (found.epoch, found.primary) == (self.record.epoch, self.record.primary):
            self.record = found
        else:
            self.deposed_by = found
