"""Tables of a replay's trades, and of the history of one order."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.events import Event, decode_events
from twinbook.engine.records import EventKind
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import Row
from twinbook.ops.audit.playback import Playback, StopPoint
from twinbook.ops.audit.selection import Selection
from twinbook.ops.audit.state import StateView

TRADE_COLUMNS = (
    "trade_id", "seq", "time", "symbol", "price", "qty",
    "side", "account", "id", "maker_account", "maker_id",
)  # fmt: skip
LIFE_COLUMNS = (
    "seq", "time", "event", "symbol", "account", "id", "side", "price", "qty", "leaves",
    "place", "qty_ahead", "role", "other_account", "other_id", "trade_id", "reason",
)  # fmt: skip

_OTHER_SIDE = {"buy": "sell", "sell": "buy"}
_WITH_MAKER = ("trade", "busted")
_TRADES = Selection(kinds=_WITH_MAKER)


class NoSuchOrder(InputError):
    """The error for an order id that no order in the range has."""


class _Part(NamedTuple):
    """One event's row in the history of one order."""

    seq: int
    order: int
    row: Row


def trade_rows(events: Rows, catalog: Catalog) -> Iterator[Row]:
    """Yield a row for each trade, with both accounts. A bust repeats it with `qty` negated."""
    for event in decode_events(_TRADES.pick(events, catalog), catalog):
        row: Row = {column: getattr(event, column) for column in TRADE_COLUMNS}
        if event.event == "busted" and event.qty:
            row["qty"] = event.qty.copy_negate()
        yield row | {"id": _format_id(event.id), "maker_id": _format_id(event.maker_id)}


def life_of_order(
    playback: Playback, batches: Iterable[Rows], selection: Selection
) -> Iterator[list[Row]]:
    """Yield what became of each order with the selected id, given its events from a playback."""
    # That playback is thousands of commands further by the time that an event is seen.
    trailing = Playback(playback.folder, playback.matcher.book, playback.start, playback.follows)
    positions, seen = _QueuePositions(trailing), False
    for records in batches:
        events = decode_events(records, playback.matcher.catalog)
        numbers = records[records["kind"] != EventKind.TEXT.value][["order", "maker_order"]]
        parts = (
            _Part(event.seq, number, row)
            for event, (taker, maker) in zip(events, numbers.tolist(), strict=True)
            for number, row in ((taker, _as_taker(event)), (maker, _as_maker(event)))
            if row and selection.admits(row)
        )
        rows = [row for part in parts for row in positions.add(part)]
        rows += positions.release(playback.seq)
        seen |= bool(rows)
        yield rows
    if not seen:
        raise NoSuchOrder(f"no order has the id {selection.orders[0]!r} in these commands")


def _as_taker(event: Event) -> Row:
    row: Row = {column: getattr(event, column, None) for column in LIFE_COLUMNS}
    row["id"] = _format_id(event.id)
    if event.event in _WITH_MAKER:
        row |= {
            "role": "taker_leg" if event.leg else "taker",
            "other_account": event.maker_account,
            "other_id": _format_id(event.maker_id),
        }
    return row


def _as_maker(event: Event) -> Row:
    if event.event not in _WITH_MAKER:
        return {}
    return _as_taker(event) | {
        "account": event.maker_account,
        "id": _format_id(event.maker_id),
        "side": _OTHER_SIDE.get(event.side or ""),
        "leaves": event.maker_leaves,
        "role": "maker_leg" if event.maker_leg else "maker",
        "other_account": event.account,
        "other_id": _format_id(event.id),
    }


class _QueuePositions:
    """A filter that adds to each order's last row of a command the place that it was left in.

    A row that may be such a last one is held back, with all behind it, until that is known.
    """

    def __init__(self, trailing: Playback) -> None:
        self._trailing = trailing
        self._seq = 0
        self._held: deque[_Part] = deque()
        self._moved: set[int] = set()
        self._resting: dict[int, Row] = {}

    def add(self, part: _Part) -> list[Row]:
        """Take the next row, and return those that are now final."""
        rows = self.release(part.seq - 1)
        self._seq, held = part.seq, self._held
        held.append(part)
        if part.row["event"] not in _WITH_MAKER:
            self._moved.add(part.order)
        if part.order in self._moved and part.row["event"] != "busted" and not _is_leg(part):
            self._resting.pop(part.order, None)
            if part.row["leaves"]:
                self._resting[part.order] = part.row
        while held and self._resting.get(held[0].order) is not held[0].row:
            rows.append(held.popleft().row)
        return rows

    def release(self, completed: int) -> list[Row]:
        """Return the rows held back, if their command is among those through `completed`."""
        if self._seq > completed:
            return []
        if self._resting:
            self._fill_in()
        rows = [part.row for part in self._held]
        self._held, self._moved, self._resting = deque(), set(), {}
        return rows

    def _fill_in(self) -> None:
        self._trailing.skip(StopPoint(self._seq))
        state = StateView(self._trailing.matcher.image())
        is_queued = state.orders["lane"] != QueueKind.TRAILING_STOP.value  # each by its own price
        is_wanted = is_queued & np.isin(state.orders["number"], list(self._resting))
        for index in np.flatnonzero(is_wanted).tolist():
            order, ahead = state.orders[index], state.ahead_of(index)
            lot = state.catalog.instruments[order["instrument"]].lot
            shown = int(ahead["qty"].sum() - ahead["hidden"].sum())
            self._resting[int(order["number"])] |= {
                "place": len(ahead) + 1,
                "qty_ahead": lot.times(shown),
            }


def _is_leg(part: _Part) -> bool:
    return part.row["role"] in ("taker_leg", "maker_leg")


def _format_id(order_id: OrderId | None) -> str | None:
    """Format an id, if any: a spread order's fill by its legs has only one party."""
    return None if order_id is None else str(order_id)
