"""Each account's share of a node's connections, and of the memory for their buffers."""

from twinbook.replication.access.keys import OPERATOR
from twinbook.replication.transport.handshake import Refusal
from twinbook.replication.transport.link import BufferPool

RESERVED = 64  # connections, for the operator and for those that have yet to log on
BUFFER_PLACES = 32
OUTPUT_BYTES = 2**25  # that wait to be sent, over all of an account's connections
MIN_WINDOW_BYTES, MAX_WINDOW_BYTES = 2**13, 2**20


class Share:
    """What one account, or the operator, holds."""

    def __init__(self, account: str) -> None:
        self.account = account
        self.connections = 0
        self.pool = BufferPool(BUFFER_PLACES)
        self.window_bytes = MAX_WINDOW_BYTES  # of output, for each of its connections

    def count(self, change: int) -> None:
        """Count a connection in or out."""
        self.connections += change
        window = OUTPUT_BYTES // max(1, self.connections)
        self.window_bytes = max(MIN_WINDOW_BYTES, min(window, MAX_WINDOW_BYTES))


class ConnectionShares:
    """The count of connections by account, which keeps any one from locking the others out."""

    def __init__(self, limit: int, per_account: int | None) -> None:
        """With no `per_account`, one may hold three quarters of what the others leave."""
        self._limit = limit - min(RESERVED, limit // 4)
        self._per_account = per_account
        self._shares: dict[str, Share] = {}
        self._held = 0  # by accounts

    def take(self, account: str) -> Share:
        """Count one more connection of an account, or raise Refusal."""
        share = self._shares.get(account) or Share(account)
        if account != OPERATOR:
            free = self._limit - self._held
            if share.connections >= (self._per_account or 3 * free) or free <= 0:
                raise Refusal(
                    f"the account {account!r} holds {share.connections} connections to this node,"
                    f" and may have no more; {free} of {self._limit} are free"
                )
            self._held += 1
        self._shares[account] = share
        share.count(1)
        return share

    def give_back(self, share: Share) -> None:
        """Count a connection that has ended."""
        share.count(-1)
        self._held -= share.account != OPERATOR
        if not share.connections:
            del self._shares[share.account]
