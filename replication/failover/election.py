"""The election rules. Each function returns why this node may not lead, or None."""

from dataclasses import dataclass

from twinbook.replication.messages.peer import Beacon, Role
from twinbook.replication.witness.record import Member, WitnessRecord


@dataclass(frozen=True, kw_only=True)
class ElectionState:
    """The facts on which an election is decided."""

    name: str
    peer_name: str
    first: bool
    me: Beacon
    peer: Beacon | None  # None if it is silent
    has_witness: bool
    record: WitnessRecord | None  # as the witness has it
    newest_seen: WitnessRecord | None  # by either node, before the witness was asked
    was_in_sync: bool  # when this node last heard from a primary
    operator_requested: bool  # an operator asked for it
    peer_had_time_to_start: bool
    peer_had_time_to_lead: bool


def is_current_primary(peer: Beacon | None, epoch: int) -> bool:
    """Tell whether the peer leads, and not in an epoch that this node has seen end."""
    return peer is not None and peer.role is Role.PRIMARY and peer.epoch >= epoch


def why_not_lead(state: ElectionState) -> str | None:
    """Decide for a healthy node. With a witness, a yes is only leave to try the swap."""
    if is_current_primary(state.peer, state.me.epoch):
        return f"{state.peer_name} is the primary"
    return _why_not_by_record(state) or _why_short(state)


def _why_not_by_record(state: ElectionState) -> str | None:
    record, seen, epoch = state.record, state.newest_seen, state.me.epoch
    if seen and seen.is_newer_than(record) and seen.epoch >= epoch:
        return _why_not_with_old_record(state, seen)
    # A record older than our journal has been restored from a copy, or is not the peer's witness.
    if record is None or record.epoch < epoch:
        return _why_not_without_record(state)
    return _why_unfit(state, record) or _why_wait(state, record)


def _why_short(state: ElectionState) -> str | None:
    """Each node's own knowledge of what was released holds, whatever the witness says."""
    me, peer = state.me, state.peer
    counts = peer is not None and peer.epoch >= me.forced_epoch  # or an operator has overruled it
    return _why_short_of(state, max(me.released, peer.released if peer and counts else 0))


def _why_short_of(state: ElectionState, released: int) -> str | None:
    if (end := state.me.seq) < released:
        return (
            f"{state.name}'s journal ends at {end}, but commands through {released} were released"
        )
    return None


def _why_not_with_old_record(state: ElectionState, seen: WitnessRecord) -> str | None:
    """The witness has gone back, so the newest record may be one that only the peer has seen."""
    if state.peer is None:
        found = "holds an old record" if state.record else "has lost its record"
        return (
            f"the witness {found}, so {state.peer_name} may hold commands that {state.name}"
            f" lacks; start {state.peer_name}, or if it is lost run"
            f" `twinbook promote {state.name} --force`"
        )
    return _why_unfit(state, seen) or _why_wait(state, seen)


def _why_unfit(state: ElectionState, record: WitnessRecord) -> str | None:
    """These are the reasons that safety rests on."""
    name, me = state.name, state.me
    if not record.lists(Member(name, me.data_id)):
        if name in (record.primary.name, record.standby and record.standby.name):
            return f"{name} has lost data that it had confirmed, so it may lack released commands"
        return (
            f"{name} is behind: {record.primary.name} went on without it in epoch {record.epoch},"
            f" and {name} has only the commands through {me.seq}"
        )
    return _why_short_of(state, record.seq)


def _why_wait(state: ElectionState, record: WitnessRecord) -> str | None:
    """Either listed node is safe, but the longer journal also covers a disk that has lied."""
    peer = state.peer
    if state.operator_requested or record.standby is None:
        return None
    if peer is None:
        return None if state.peer_had_time_to_start else f"waiting for {state.peer_name}"
    is_rival = peer.role is Role.STANDBY and record.lists(Member(state.peer_name, peer.data_id))
    wins_tie = record.primary.name == state.name
    if is_rival and not _is_ahead(state.me, peer, wins_tie):
        return None if state.peer_had_time_to_lead else f"{state.peer_name} goes first"
    return None


def _why_not_without_record(state: ElectionState) -> str | None:
    """With nothing to consult, the nodes compare journals, or an operator decides."""
    name, peer_name, peer = state.name, state.peer_name, state.peer
    if state.operator_requested and state.was_in_sync and not state.has_witness:
        return None
    if peer is not None and peer.role is Role.STANDBY:
        if _is_ahead(state.me, peer, state.first or state.operator_requested):
            return None
        return f"{peer_name} goes first"
    if state.has_witness and state.first and state.me.seq == 0 and peer is None:
        return None  # a new venue
    if state.was_in_sync and not state.has_witness:
        return f"{peer_name} is lost, and with no witness only `twinbook promote {name}` fails over"
    return f"waiting for {peer_name}, which may hold commands that {name} lacks"


def _is_ahead(me: Beacon, peer: Beacon, wins_tie: bool) -> bool:
    return (me.epoch, me.seq, wins_tie) > (peer.epoch, peer.seq, not wins_tie)
