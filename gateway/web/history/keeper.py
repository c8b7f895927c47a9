"""One partition's history: what is stored, what is not yet, and the searches of both."""

import time
from collections.abc import Sequence

from twinbook.engine.model.times import SECOND
from twinbook.engine.structs import Rows, join_rows
from twinbook.gateway.web.history.positions import Position, Positions
from twinbook.gateway.web.history.recorder import Recorder, records_of
from twinbook.gateway.web.history.records import Entry, Fill, OrderRecord, Place, pick
from twinbook.gateway.web.history.search import Search
from twinbook.gateway.web.history.store import KINDS, Head, HistoryStore
from twinbook.gateway.web.live_orders import Order

MAX_UNWRITTEN = 2**15  # entries of one kind
READS_AT_ONCE = 8  # blocks, in one step of a search
SAVE_WEIGHT = 16  # loading a row of changes costs as much as so many orders
MIN_REWRITE_WEIGHT = 20_000


class HistoryKeeper:
    """The state of a history, which only one thread may use. `load` it first."""

    def __init__(self, store: HistoryStore, keep_s: float, max_bytes: int) -> None:
        self._store = store
        self._keep_ns = round(keep_s * SECOND)
        self._max_bytes = max_bytes

    def load(self) -> Head:
        """Go to the checkpoint, and return it."""
        store = self._store
        self._head = store.roll_back()
        self.seq, self._time, self.since = self._head.seq, self._head.time, self._head.since
        self.positions = Positions(store.load_positions())
        self.busts = store.load_busts()
        self._recorder = Recorder(store.load_orders())
        self._unwritten: dict[type[Entry], list[Rows]] = {kind: [] for kind in KINDS}
        self._ended = bytearray()  # the numbers of orders that the checkpoint has as live
        self._until_rewrite = 0  # how many more changed orders may be saved before all are
        return self._head

    def restart(
        self, seq: int, time_ns: int, orders: Sequence[Order], positions: Sequence[Position]
    ) -> Head:
        """Go on from the state after another command. The entries up to that one stay."""
        store, since = self._store, time_ns + 1 if seq > self.seq else min(self.since, time_ns + 1)
        self._write_entries()
        store.truncate(seq)
        store.replace_orders(records_of(orders))
        store.save_positions(positions)
        store.commit(Head(seq, b"", time_ns, since if seq else 0))
        return self.load()

    def apply(self, events: Rows, through: int, is_unfinished: bool) -> None:
        """Take the next events. They end with a command, unless all are of an unfinished one."""
        ended, fills = self._recorder.record(events)
        self.positions.apply(events, fills, is_unfinished)
        if len(busts := pick(fills, fills["is_bust"] != 0)):
            self._store.save_busts(busts)
            self.busts |= set(busts["trade_id"].tolist())
        self._ended += ended["order"][ended["order"] <= self._head.seq].tobytes()
        self._unwritten[OrderRecord].append(join_rows([ended], OrderRecord))
        self._unwritten[Fill].append(pick(fills, fills["is_bust"] == 0))
        if any(sum(map(len, parts)) > MAX_UNWRITTEN for parts in self._unwritten.values()):
            self._write_entries()
        self.seq = through
        self._time = int(events["time"][-1]) if len(events) else self._time

    def save(self, history_hash: bytes) -> None:
        """Make a checkpoint, and forget what is too old. Call it between commands."""
        store = self._store
        self._write_entries()
        self._save_orders()
        store.save_positions(self.positions.take_changes())
        now = min(time.time_ns(), self._time)  # so that one clock that is ahead expires nothing
        if expired := store.expire(now - self._keep_ns, self._max_bytes):
            self.since = max(self.since, expired + 1)
        self._head = Head(self.seq, history_hash, self._time, self.since)
        store.commit(self._head)

    def advance(self, search: Search) -> None:
        """Take one short step of a search."""
        if search.is_newest_first:
            self._search_unwritten(search)
        if not search.is_done and self._search_blocks(search):
            if not (search.is_done or search.is_newest_first):
                self._search_unwritten(search)
            search.is_done = True

    def _search_unwritten(self, search: Search) -> None:
        parts = self._unwritten[search.kind]
        own = [pick(part, part["account"] == search.account) for part in parts]
        if len(entries := join_rows(own, search.kind)):
            search.take(entries, self.busts)
            if search.is_newest_first:
                first = Place(int(entries["seq"][0]), int(entries["rank"][0]))
                search.after = min(search.after, first)

    def _search_blocks(self, search: Search) -> bool:
        """Go through some blocks, and return whether the search needs no more of them."""
        blocks, reads = self._store.next_blocks(search), 0
        for block in blocks:
            if block.last.seq < search.seqs[0] or block.first.seq > search.seqs[1]:
                if (block.last.seq < search.seqs[0]) == search.is_newest_first:
                    return True
            elif block.may_match:
                search.take(self._store.read(block.number, search.kind), self.busts)
                reads += 1
            search.after = block.first if search.is_newest_first else block.last
            if search.is_done or reads == READS_AT_ONCE:
                break
        return not blocks

    def _write_entries(self) -> None:
        for kind, parts in self._unwritten.items():
            self._store.append(kind, join_rows(parts, kind))
            parts.clear()

    def _save_orders(self) -> None:
        changed = self._recorder.live_orders(changed_after=self._head.seq)
        self._until_rewrite -= len(changed) + SAVE_WEIGHT
        if self._until_rewrite < 0:
            live = self._recorder.live_orders()
            self._store.replace_orders(live)
            self._until_rewrite = max(MIN_REWRITE_WEIGHT, 2 * len(live))
        else:
            self._store.save_orders(changed, bytes(self._ended))
        self._ended.clear()
