"""May this node lead? Each function returns the reason why not, or None."""

from dataclasses import dataclass

from twinbook.replication.messages.peer import Beacon, Role
from twinbook.replication.witness.record import Member, WitnessRecord


@dataclass(frozen=True, kw_only=True)
class ElectionState:
    """All that the answer depends on."""

    name: str
    peer_name: str
    first: bool
    me: Beacon
    peer: Beacon | None  # None if it is silent
    has_witness: bool
    record: WitnessRecord | None
    was_in_sync: bool  # when this node last heard from a primary
    ordered: bool  # an operator asked for it
    peer_had_time_to_start: bool
    peer_had_time_to_lead: bool


def is_current_primary(peer: Beacon | None, epoch: int) -> bool:
    """Tell whether the peer leads, and not in an epoch that this node has seen end."""
    return peer is not None and peer.role is Role.PRIMARY and peer.epoch >= epoch


def why_not_lead(situation: ElectionState) -> str | None:
    """Decide for a healthy node. With a witness, a yes is only leave to try the swap."""
    if is_current_primary(situation.peer, situation.me.epoch):
        return f"{situation.peer_name} is the primary"
    # A record older than our journal has been restored from a copy, or is not the peer's witness.
    if situation.record is None or situation.record.epoch < situation.me.epoch:
        return _why_not_without_record(situation)
    return _why_unfit(situation, situation.record) or _why_wait(situation, situation.record)


def _why_unfit(situation: ElectionState, record: WitnessRecord) -> str | None:
    """These are the reasons that safety rests on."""
    name, me = situation.name, situation.me
    if not record.lists(Member(name, me.data_id)):
        if name in (record.primary.name, record.standby and record.standby.name):
            return f"{name} has lost data that it had confirmed, so it may lack released commands"
        return (
            f"{name} is behind: {record.primary.name} went on without it in epoch {record.epoch},"
            f" and {name} has only the commands through {me.seq}"
        )
    if me.seq < record.seq:
        return f"{name}'s journal ends at {me.seq}, but commands through {record.seq} were released"
    return None


def _why_wait(situation: ElectionState, record: WitnessRecord) -> str | None:
    """Either listed node is safe, but the longer journal also covers a disk that has lied."""
    peer = situation.peer
    if situation.ordered or record.standby is None:
        return None
    if peer is None:
        return None if situation.peer_had_time_to_start else f"waiting for {situation.peer_name}"
    is_rival = peer.role is Role.STANDBY and record.lists(Member(situation.peer_name, peer.data_id))
    wins_tie = record.primary.name == situation.name
    if is_rival and not _is_ahead(situation.me, peer, wins_tie):
        return None if situation.peer_had_time_to_lead else f"{situation.peer_name} goes first"
    return None


def _why_not_without_record(situation: ElectionState) -> str | None:
    """With nothing to consult, the nodes compare journals, or an operator decides."""
    name, peer_name, peer = situation.name, situation.peer_name, situation.peer
    if situation.ordered and situation.was_in_sync and not situation.has_witness:
        return None
    if peer is not None and peer.role is Role.STANDBY:
        if _is_ahead(situation.me, peer, situation.first or situation.ordered):
            return None
        return f"{peer_name} goes first"
    if situation.has_witness and situation.first and situation.me.seq == 0 and peer is None:
        return None  # a new venue
    if situation.was_in_sync and not situation.has_witness:
        return f"{peer_name} is lost, and with no witness only `twinbook promote {name}` fails over"
    return f"waiting for {peer_name}, which may hold commands that {name} lacks"


def _is_ahead(me: Beacon, peer: Beacon, wins_tie: bool) -> bool:
    return (me.epoch, me.seq, wins_tie) > (peer.epoch, peer.seq, not wins_tie)
