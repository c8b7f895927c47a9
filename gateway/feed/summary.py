"""The summary of a batch of changes that the books need: net levels, trades and notices.

A numpy call costs as much as several changes do in plain Python, so there is a way for each size.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from twinbook.engine.records import Side
from twinbook.engine.structs import Rows
from twinbook.gateway.feed.changes import LAST_ORDER_CHANGE, ChangeKind

FEW_CHANGES = 48
PRINT_COLUMNS = ("trade_id", "time", "trade_price", "qty", "side", "conditions")  # as in `Trade`

_ADD, _FIRST_NOTICE = ChangeKind.ADD.value, ChangeKind.BUST.value
_BOTH_SIDES = Side.BUY.value + Side.SELL.value


class Summary(NamedTuple):
    instruments: set[int]
    levels: Iterable[tuple[int, ...]]  # sorted: instrument, side, price, added qty, added orders
    trades: dict[int, list[tuple[int, ...]]]  # each instrument's, with the fields of `Trade`
    notices: Iterable[Any]  # the changes that are neither orders nor trades


def summarise(changes: Rows) -> Summary:
    """Sum the changes to each level, leaving out those that end up as they were."""
    if len(changes) <= FEW_CHANGES:
        return _summarise_few(changes)
    return Summary(
        set(np.unique(changes["instrument"]).tolist()),
        _net_by_level(changes),
        _trades(changes),
        np.compress(changes["kind"] >= _FIRST_NOTICE, changes),
    )


def _summarise_few(changes: Rows) -> Summary:
    instruments, notices = set(), []
    nets: dict[tuple[int, int, int], tuple[int, int]] = {}
    trades: dict[int, list[tuple[int, ...]]] = {}
    for index, row in enumerate(changes.tolist()):
        _, time, _, price, qty, leaves, trade_price, trade_id, number, kind, side = row[:11]
        _, _, is_print, in_auction, conditions, _ = row[11:]
        instruments.add(number)
        if kind <= LAST_ORDER_CHANGE:
            net_qty, orders = nets.get(level := (number, side, price), (0, 0))
            is_add = kind == _ADD
            nets[level] = net_qty + (qty if is_add else -qty), orders + is_add - (leaves == 0)
        elif kind >= _FIRST_NOTICE:
            notices.append(changes[index])
        if is_print:
            taker = 0 if in_auction else _BOTH_SIDES - side
            trade = (trade_id, time, trade_price, qty, taker, conditions)
            trades.setdefault(number, []).append(trade)
    levels = sorted([level + net for level, net in nets.items() if net != (0, 0)])
    return Summary(instruments, levels, trades, notices)


def _net_by_level(changes: Rows) -> Iterable[tuple[int, ...]]:
    rows = np.compress(changes["kind"] <= LAST_ORDER_CHANGE, changes)
    if not len(rows):
        return ()
    is_add = rows["kind"] == _ADD
    qty = np.where(is_add, rows["qty"], -rows["qty"])
    orders = is_add.astype(np.int64) - (rows["leaves"] == 0)
    table = np.array([rows["instrument"], rows["side"], rows["price"], qty, orders])
    table = table.take(np.lexsort(table[2::-1]), axis=1)
    starts = np.ones(len(rows), bool)
    starts[1:] = (table[:3, 1:] != table[:3, :-1]).any(axis=0)
    levels = table[:, starts]
    levels[3:] = np.add.reduceat(table[3:], starts.nonzero()[0], axis=1)
    return zip(*levels[:, levels[3:].any(axis=0)].tolist(), strict=True)


def _trades(changes: Rows) -> dict[int, list[tuple[int, ...]]]:
    rows = np.compress(changes["is_print"], changes)
    if not len(rows):
        return {}
    rows["side"] = np.where(rows["in_auction"], 0, _BOTH_SIDES - rows["side"])
    order = np.argsort(rows["instrument"], kind="stable")
    trades = list(zip(*(rows[name][order].tolist() for name in PRINT_COLUMNS), strict=True))
    numbers = rows["instrument"][order]
    starts = (numbers[1:] != numbers[:-1]).nonzero()[0] + 1
    bounds = pairwise([0, *starts.tolist(), len(rows)])
    return {int(numbers[start]): trades[start:end] for start, end in bounds}
