"""Every account's positions, from fills, busts and what the operator has set."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from twinbook.engine.records import EVERYONE, UNKNOWN, Action, EventKind, Parameter, Side
from twinbook.engine.structs import Rows

Position = tuple[int, int, int]
"""An account, an instrument and a number of lots.

The account UNKNOWN marks an instrument whose positions are uncertain, or with EVERYONE all of them.
"""

ALL_UNCERTAIN: Position = (UNKNOWN, EVERYONE, 1)


def positions_in(holdings: Rows) -> list[Position]:
    """Return the positions in that table of an engine's image."""
    rows = holdings[["account", "instrument", "position_high", "position_low"]].tolist()
    return [(account, number, (high << 64) + low % 2**64) for account, number, high, low in rows]


class Positions:
    """One partition's positions after its last whole command. Spreads are counted too."""

    def __init__(self, saved: Iterable[Position]) -> None:
        self._lots: defaultdict[int, dict[int, int]] = defaultdict(dict)
        self._unfinished: dict[tuple[int, int], int] = {}  # as the present command has left them
        self._unsaved: dict[tuple[int, int], int] = {}
        for account, instrument, lots in saved:
            self._lots[account][instrument] = lots

    def of(self, account: int) -> dict[int, int]:
        """Return an account's lots by instrument, where they are not 0."""
        return {number: lots for number, lots in self._lots.get(account, {}).items() if lots}

    def apply(self, events: Rows, fills: Rows, is_unfinished: bool) -> None:
        """Take the next events, with their fills and busts."""
        start = 0
        for setting in events[_sets_position(events)]:
            end = int(fills["seq"].searchsorted(setting["seq"], "right"))
            self._add(fills[start:end])
            account = int(setting["maker_account"])  # the first rules do not say which it was
            lots = 1 if account == UNKNOWN else int(setting["maker_leaves"])
            self._unfinished[account, int(setting["instrument"])], start = lots, end
        self._add(fills[start:])
        if not is_unfinished:
            for (account, instrument), lots in self._unfinished.items():
                self._lots[account][instrument] = lots
            self._unsaved |= self._unfinished
            self._unfinished = {}

    def take_changes(self) -> list[Position]:
        """Return the positions that have changed since the last call."""
        changes, self._unsaved = self._unsaved, {}
        return [(*owner, lots) for owner, lots in changes.items()]

    def _add(self, fills: Rows) -> None:
        """Quantities are added up in halves, so that no sum overflows."""
        if not len(fills):
            return
        is_buy = (fills["side"] == Side.BUY.value) != fills["is_bust"]
        owners = fills["account"].astype(np.int64) << 32 | fills["instrument"]
        order = owners.argsort()
        lots = np.where(is_buy, fills["qty"], -fills["qty"])[order]
        distinct, starts = np.unique(owners[order], return_index=True)
        sums = (np.add.reduceat(half, starts).tolist() for half in (lots >> 32, lots & 2**32 - 1))
        for both, high, low in zip(distinct.tolist(), *sums, strict=True):
            account, instrument = owner = divmod(both, 2**32)
            before = self._unfinished.get(owner, self._lots[account].get(instrument, 0))
            self._unfinished[owner] = before + (high << 32) + low


def _sets_position(events: Rows) -> Rows:
    is_setting = (events["kind"] == EventKind.APPLIED.value) & (
        events["column"] == Action.SET.value
    )
    mask: Rows = is_setting & (events["order"] == Parameter.POSITION.value)
    return mask
