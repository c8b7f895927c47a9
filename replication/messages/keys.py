"""The messages that spread revocations, between the nodes and from a node to its operator."""

from dataclasses import dataclass
from typing import Self

from twinbook.replication.transport.codec import Control

ID_BYTES = 6
MAX_REVOKED = 100_000  # so that all fit in one message


@dataclass
class Revocations(Control, kind=28):
    """The ids of all the keys that the sender knows to be revoked."""

    packed_ids: bytes

    @classmethod
    def of(cls, ids: frozenset[str]) -> Self:
        """Return the message for a set of ids."""
        return cls(bytes.fromhex("".join(ids)))

    @property
    def ids(self) -> frozenset[str]:
        """The ids, as `twinbook key list` shows them."""
        starts = range(0, len(self.packed_ids) - ID_BYTES + 1, ID_BYTES)
        return frozenset(self.packed_ids[start : start + ID_BYTES].hex() for start in starts)


@dataclass
class AskKeys(Control, kind=60):
    revoked_count: int  # in the last answer on this connection, or 0


@dataclass
class KnownKeys(Control, kind=61):
    """What a node knows of keys, apart from those that it accepts from clients."""

    revocations: Revocations  # empty if their number is the one in the request
    peer_key_ids: list[str]
