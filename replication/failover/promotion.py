"""One attempt to become the primary: ask the witness, decide, swap, fence."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from twinbook.engine.errors import TwinbookError
from twinbook.replication.failover.election import Situation, why_not_lead
from twinbook.replication.messages.peer import Role
from twinbook.replication.telemetry.timeline import event
from twinbook.replication.transport.environment import Lane, Steps, in_lane
from twinbook.replication.witness.record import Member, Record, Witness

log = logging.getLogger("twinbook.replication")

SWAP_ATTEMPTS = 3

Fence = Callable[[int], None]
"""Stops the old primary from doing harm outside twinbook, given the new epoch. It may block."""


class Defeat(TwinbookError):
    """This node may not lead now, for the reason given."""


@dataclass
class Promotion:
    """An operator's request that this node lead."""

    force: bool
    deadline: float
    asked_primary: bool = False
    primary_yielded: bool = False
    refusal: str = ""
    done: bool = False


def campaign(
    witness: Witness | None,
    fence: Fence | None,
    situation_with: Callable[[Record | None], Situation],
    force: bool,
) -> Steps[Record]:
    """Return the record under which this node leads, or raise a TwinbookError."""
    for _ in range(SWAP_ATTEMPTS):  # the old primary's last swap may land between our two calls
        situation, new, won = yield from _try_swap(witness, situation_with, force)
        if won:
            break
    else:
        raise Defeat("the witness's record keeps changing")
    if witness:
        log.info(
            "the witness grants epoch %d", new.epoch, extra=event("epoch_granted", epoch=new.epoch)
        )

    # After the swap, so that two nodes that cannot see each other never fence each other.
    if fence and _displaces_a_primary(situation):
        try:
            yield from in_lane(Lane.WITNESS, lambda: fence(new.epoch))
        except TwinbookError as error:
            if not force:
                raise
            log.critical("promoting by force, although %s", error, extra=event("forced"))
    if situation_with(new).me.data_id != new.primary.data_id:
        raise Defeat("this node gave up frames meanwhile")
    return new


def _try_swap(
    witness: Witness | None, situation_with: Callable[[Record | None], Situation], force: bool
) -> Steps[tuple[Situation, Record, bool]]:
    old = (yield from in_lane(Lane.WITNESS, witness.read)) if witness else None
    situation = situation_with(old)
    if (reason := why_not_lead(situation)) and not force:
        raise Defeat(reason)
    if reason:
        log.critical("promoting by force, although %s", reason, extra=event("forced"))
    new = _next_record(situation, lost_commands=bool(reason))
    found = (yield from in_lane(Lane.WITNESS, lambda: witness.swap(old, new))) if witness else new
    return situation, new, found == new


def _next_record(situation: Situation, lost_commands: bool) -> Record:
    me, peer, old = situation.me, situation.peer, situation.record
    epoch = max(me.epoch, peer.epoch if peer else 0, old.epoch if old else 0)
    # With no witness only an operator begins an epoch, so that the higher one is always theirs.
    if situation.has_witness:
        epoch += 1
    else:
        epoch = max(epoch, 1) + situation.ordered
    return Record(
        revision=old.revision + 1 if old else 1,
        epoch=epoch,
        primary=Member(situation.name, me.data_id),
        standby=None,
        seq=old.seq if old and not lost_commands else 0,
    )


def _displaces_a_primary(situation: Situation) -> bool:
    record = situation.record
    if situation.peer and situation.peer.role is not Role.PRIMARY:
        return False
    if record is None:
        return situation.ordered
    # A record newer than our journal is that of an attempt of ours that stopped before the fence.
    return record.primary.name != situation.name or record.epoch > situation.me.epoch
