"""One attempt to become the primary: ask the witness, decide, swap, fence."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from twinbook.engine.errors import TwinbookError
from twinbook.replication.failover.election import ElectionState, why_not_lead
from twinbook.replication.messages.peer import Role
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import Steps, Worker, on_worker
from twinbook.replication.witness.record import Member, Witness, WitnessRecord

log = logging.getLogger("twinbook.replication")

SWAP_ATTEMPTS = 3

Fence = Callable[[int], None]
"""Stops the old primary from doing harm outside twinbook, given the new epoch. It may block."""


class PromotionRefused(TwinbookError):
    """This node may not lead now, for the reason given."""


@dataclass
class Promotion:
    """An operator's request that this node lead."""

    force: bool
    began_at: float
    asked_primary: bool = False
    primary_yielded: bool = False
    refusal: str = ""
    done: bool = False


def campaign(
    witness: Witness | None,
    fence: Fence | None,
    state_with: Callable[[WitnessRecord | None], ElectionState],
    force: bool,
) -> Steps[WitnessRecord]:
    """Return the record under which this node leads, or raise a TwinbookError."""
    for _ in range(SWAP_ATTEMPTS):  # the old primary's last swap may land between our two calls
        state, new, won = yield from _try_swap(witness, state_with, force)
        if won:
            break
    else:
        raise PromotionRefused("the witness's record keeps changing")
    if witness:
        log.info(
            "the witness grants epoch %d",
            new.epoch,
            extra=log_fields("epoch_granted", epoch=new.epoch),
        )

    # After the swap, so that two nodes that cannot see each other never fence each other.
    if fence and _displaces_a_primary(state):
        try:
            yield from on_worker(Worker.WITNESS, lambda: fence(new.epoch))
        except TwinbookError as error:
            if not force:
                raise
            log.critical("promoting by force, although %s", error, extra=log_fields("forced"))
    if state_with(new).me.data_id != new.primary.data_id:
        raise PromotionRefused("this node gave up frames meanwhile")
    return new


def _try_swap(
    witness: Witness | None,
    state_with: Callable[[WitnessRecord | None], ElectionState],
    force: bool,
) -> Steps[tuple[ElectionState, WitnessRecord, bool]]:
    old = (yield from on_worker(Worker.WITNESS, witness.read)) if witness else None
    state = state_with(old)
    if (reason := why_not_lead(state)) and not force:
        raise PromotionRefused(reason)
    if reason:
        log.critical("promoting by force, although %s", reason, extra=log_fields("forced"))
    new = _next_record(state, lost_commands=bool(reason))
    found = (
        (yield from on_worker(Worker.WITNESS, lambda: witness.swap(old, new))) if witness else new
    )
    return state, new, found == new


def _next_record(state: ElectionState, lost_commands: bool) -> WitnessRecord:
    me, peer, old = state.me, state.peer, state.record
    epoch = max(each.epoch for each in (me, peer, old, state.newest_seen) if each)
    epoch = max(epoch, me.forked_epoch, peer.forked_epoch if peer else 0)
    # With no witness only an operator begins an epoch, so that the higher one is always theirs.
    if state.has_witness:
        epoch += 1
    else:
        epoch = max(epoch, 1) + state.operator_requested
    return WitnessRecord(
        revision=old.revision + 1 if old else 1,
        epoch=epoch,
        primary=Member(state.name, me.data_id),
        standby=None,
        seq=0
        if lost_commands
        else max(me.released, old.seq if old and old.epoch >= me.forced_epoch else 0),
    )


def _displaces_a_primary(state: ElectionState) -> bool:
    record = state.record
    if state.peer and state.peer.role is not Role.PRIMARY:
        return False
    if record is None:
        return state.operator_requested
    # A record newer than our journal is that of an attempt of ours that stopped before the fence.
    return record.primary.name != state.name or record.epoch > state.me.epoch
