"""The rules for a node that is alone on its roster, and for the generations that begin with one.

Promoting a replica begins a generation, whose epochs lie far above all earlier ones. So the old
pair cannot overtake it, however often that fails over before it hears.
"""

from collections.abc import Sequence

from twinbook.replication.config import EPOCHS_PER_GENERATION, Config, Roster
from twinbook.replication.failover.gossip import Heard
from twinbook.replication.messages.peer import Beacon
from twinbook.replication.witness.record import WitnessRecord


def next_roster(config: Config, epoch: int) -> Roster:
    """Return the roster under which a replica leads, given the latest epoch that it knows of.

    Each node has generations of its own, so two that are promoted at once never share one.
    """
    first_free = 1 + max(config.roster.generation, epoch // EPOCHS_PER_GENERATION)
    skipped = (1 + config.nodes.index(config.name) - first_free) % len(config.nodes)
    return Roster(first_free + skipped, 0, (config.name,))


def roster_in(record: WitnessRecord | None, config: Config, epoch: int) -> Roster | None:
    """Return the roster that a record implies, if it is of a later generation without this node."""
    if record is None or not config.nodes or config.name in _names_in(record):
        return None
    generation = record.epoch // EPOCHS_PER_GENERATION
    is_later = generation > max(config.roster.generation, epoch // EPOCHS_PER_GENERATION)
    return Roster(generation, 0, (record.primary.name,)) if is_later else None


def why_not_lead_alone(
    config: Config, me: Beacon, others: Sequence[Heard], record: WitnessRecord | None
) -> str | None:
    """Return why the only node on a roster may not lead: its data is not what it was."""
    name, since = config.name, max(me.forced_epoch, config.roster.first_epoch)
    for other in others:
        if other.beacon.epoch >= since and other.beacon.released > me.seq:
            return (
                f"{name}'s journal ends at {me.seq}, but {other.name} has the commands through"
                f" {other.beacon.released}; promote {other.name} with --force"
            )
    if not me.seq and (config.roster.generation or record):
        return f"{name} has lost its journal; start the other nodes, or promote one with --force"
    if record and record.epoch >= max(since, me.epoch) and _names_in(record) - {name}:
        return f"the witness lists {' and '.join(sorted(_names_in(record)))}, not {name} alone"
    return None


def _names_in(record: WitnessRecord) -> set[str]:
    return {member.name for member in (record.primary, record.standby) if member}
