"""The events that are yet to be made into reports, because their account had too many at once."""

import numpy as np
import zstandard

from twinbook.engine.model.batches import next_event_boundary
from twinbook.engine.records import Event
from twinbook.engine.structs import Rows
from twinbook.gateway.fix.store import Store

RUN_RECORDS = 1024  # some milliseconds of reports


class Backlog:
    """One partition's queue of events for each such account. The events are in the store alone."""

    def __init__(self, store: Store, partition: int) -> None:
        self._store = store
        self._partition = partition
        self._compress = zstandard.ZstdCompressor(level=-1).compress
        self._decompress = zstandard.ZstdDecompressor().decompress
        self.accounts = dict.fromkeys(store.backlog_accounts(partition))
        """Those that have events here, in the order of their next turns."""

    def add(self, account: int, events: Rows) -> None:
        """Queue an account's events, with their text records."""
        self.accounts.setdefault(account)
        start = 0
        while start < len(events):
            end = next_event_boundary(events, start + RUN_RECORDS)
            run = self._compress(events[start:end].tobytes())
            self._store.keep_backlog(self._partition, account, run)
            start = end

    def take(self, account: int) -> Rows:
        """Remove and return an account's oldest run of events."""
        run, has_more = self._store.take_backlog(self._partition, account)
        del self.accounts[account]
        if has_more:
            self.accounts[account] = None
        return np.frombuffer(self._decompress(run), Event.dtype)
