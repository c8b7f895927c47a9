"""The one compare-and-swap record on which the safety of failover rests.

Only a node whose data the record lists may lead, and only after swapping in a new epoch. The
primary releases nothing without a listed standby until it has swapped that standby out. One of the
two swaps wins, so clocks and timeouts decide only when to try.
"""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from twinbook.engine.errors import TwinbookError

FORMAT_VERSION = 1


class WitnessError(TwinbookError):
    """The witness did not answer. A swap may have happened all the same, or may yet."""


class Member(NamedTuple):
    """A node, and the identity of the data that it holds."""

    name: str
    data_id: str


@dataclass(frozen=True)
class WitnessRecord:
    """The witness's value: the epoch, and the nodes whose data may lead."""

    revision: int  # rises with every swap, so that a swap that arrives late finds nothing to match
    epoch: int
    primary: Member
    standby: Member | None
    seq: int  # released before this was written, so every listed node holds at least this much

    def lists(self, member: Member) -> bool:
        """Tell whether this data holds everything that was ever released."""
        return member in (self.primary, self.standby)

    def is_newer_than(self, other: "WitnessRecord | None") -> bool:
        """Tell whether this was written later. Any record is newer than none."""
        return other is None or (self.epoch, self.revision) > (other.epoch, other.revision)

    def to_bytes(self) -> bytes:
        """Encode as JSON, the same way each time."""
        return self._encoded

    @cached_property
    def _encoded(self) -> bytes:
        return json.dumps({"format_version": FORMAT_VERSION} | asdict(self)).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> "WitnessRecord":
        """Decode, or raise WitnessError."""
        try:
            fields = json.loads(data)
            if fields["format_version"] != FORMAT_VERSION:
                raise WitnessError(
                    "the witness's record is from a newer twinbook; upgrade this one"
                )
            primary = Member(*fields["primary"])
            standby = Member(*fields["standby"]) if fields["standby"] else None
            revision, epoch, seq = (int(fields[name]) for name in ("revision", "epoch", "seq"))
        except (ValueError, KeyError, TypeError) as error:
            raise WitnessError(f"the witness holds an unreadable record: {data[:200]!r}") from error
        return cls(revision, epoch, primary, standby, seq)


class Witness(Protocol):
    """A store of one record. Each call blocks, and raises WitnessError."""

    def read(self) -> WitnessRecord | None:
        """Return the record, if one has been written."""

    def swap(self, expected: WitnessRecord | None, new: WitnessRecord) -> WitnessRecord | None:
        """Write `new` if the record is `expected`, and return the record that then stands."""

    def try_write(self) -> None:
        """Fail as a swap would now, but change nothing."""
