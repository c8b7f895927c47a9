"""The comparison of an exchange's trades with those that the engine makes from an imported file."""

from collections import Counter
from collections.abc import Iterable
from typing import IO

import numpy as np

from twinbook.cli.importing.books import RowKind
from twinbook.engine.records import EventKind
from twinbook.engine.structs import Rows

READ_TRADES = 2**12

_REFUSALS = [EventKind.REJECTED, EventKind.CANCEL_REJECTED, EventKind.MODIFY_REJECTED]
_FIELDS = 4  # of a trade: the number of its taker's row, its maker's id, its price and its size


class Check:
    """The exchange's trades, kept in a file until the engine's events are compared with them."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool = spool
        self._commands = 0
        self.reproduced = self.other_trades = self.refused = 0

    def expect(self, rows: Rows) -> None:
        """Note the trades among the translator's next rows."""
        is_trade = rows["kind"] == RowKind.TRADE
        requests = self._commands + np.cumsum(~is_trade)[is_trade] + 1
        fields = (rows[name][is_trade] for name in ("id", "price", "qty"))
        self._spool.write(np.column_stack([requests, *fields]).tobytes())
        self._commands += len(rows) - len(requests)

    def compare(self, slices: Iterable[Rows], price_step: int) -> None:
        """Count the trades with the exchange's taker, maker, price and size, and all others."""
        self._spool.seek(0)
        waiting = np.zeros((0, _FIELDS), np.int64)
        unmet: Counter[tuple[int, ...]] = Counter()
        for events in slices:
            self.refused += int(np.isin(events["kind"], _REFUSALS).sum())
            trades = events[events["kind"] == EventKind.TRADE]
            if not len(trades):
                continue
            first, last = trades["request"][[0, -1]]
            while not len(waiting) or waiting[-1, 0] <= last:
                if not (data := self._spool.read(READ_TRADES * _FIELDS * 8)):
                    break
                more = np.frombuffer(data, np.int64).reshape(-1, _FIELDS)
                waiting = np.concatenate([waiting[waiting[:, 0] >= first], more])
            due = np.searchsorted(waiting[:, 0], last, "right")
            unmet = Counter({trade: count for trade, count in unmet.items() if trade[0] >= first})
            unmet.update(map(tuple, waiting[:due].tolist()))
            waiting = waiting[due:]
            fields = trades["maker_id"].view("i8"), trades["price"] * price_step, trades["qty"]
            made = Counter(map(tuple, np.column_stack([trades["request"], *fields]).tolist()))
            met = made & unmet
            unmet -= met
            self.reproduced += met.total()
            self.other_trades += len(trades) - met.total()
