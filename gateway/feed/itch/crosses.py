"""The ITCH encoder's record of recent auctions, which it needs when one of their trades is busted.

A cross prints a whole auction under one match number. So a bust of one trade breaks the cross, and
what is left of it prints again under a new number.
"""

from twinbook.engine.compiler.intrinsics import clear
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.structs import Struct, Table, i32, i64

RUNS_KEPT = 2**17
CORRECTIONS_FROM = 10**18  # a corrected cross's match number is this plus the busted trade's id
NOT_FOUND = -1


class TradeRun(Struct):
    """Consecutive trades of one auction: its whole cross, or some that had executions too."""

    first_trade: i64
    last_trade: i64
    match: i64  # this field and the rest are a cross's, as it was last printed
    qty: i64
    cross_type: i32
    is_cross: i32


@inline
def add_run(runs: Table[TradeRun], count: int, first_trade: int, last_trade: int) -> TradeRun:
    """Fill in the row after the first `count`."""
    run = runs[count]
    clear(run)
    run.first_trade, run.last_trade = first_trade, last_trade
    return run


@compiled
def note_execution(runs: Table[TradeRun], count: int, trade_id: int) -> int:
    """Note that a trade has an execution message, and return how many runs there now are."""
    if count and not runs[count - 1].is_cross and runs[count - 1].last_trade >= trade_id - 1:
        runs[count - 1].last_trade = trade_id
        return count
    add_run(runs, count, trade_id, trade_id)
    return count + 1


@compiled
def find_run(runs: Table[TradeRun], count: int, trade_id: int, is_cross: bool) -> int:
    """Return the row of one kind that has a trade, if it is among the latest RUNS_KEPT."""
    for index in range(count - 1, max(0, count - RUNS_KEPT) - 1, -1):
        run = runs[index]
        if run.last_trade < trade_id:
            break
        if run.first_trade <= trade_id and run.is_cross == is_cross:
            return index
    return NOT_FOUND
