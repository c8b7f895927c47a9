"""The header of an order file: which column each heading names, and what is done with the rest."""

import difflib
from collections.abc import Collection, Sequence
from decimal import Decimal

from twinbook.cli.orders import unread_columns, vocabulary
from twinbook.cli.orders.unread_columns import Hazard
from twinbook.cli.orders.vocabulary import ORIGINAL_ID, TIME_COLUMNS, normalize

# Headings that may say what a row does. One is read as `action`; any other must agree with it.
_ACTION_HEADINGS = frozenset(
    normalize(f"{first} {second}")
    for first in (
        "event", "evt", "order event", "message", "msg", "record", "row", "request", "update",
        "change", "transaction", "trans", "activity", "instruction", "action", "order action",
        "operation", "op", "command", "md update action", "verb",
    )
    for second in ("", "type", "kind", "code")
) - {"message", "msg", "record", "row", "request", "change", "transaction", "trans"}  # fmt: skip

_FIX_HEADINGS = ("clordid", "origclordid", "ordtype")  # however they are written
_EXACT_FIX_HEADINGS = ("OrderQty", "TimeInForce", "TransactTime", "MsgType")
_FIX_CODES = {
    "action": {"D": "new", "F": "cancel", "G": "modify", "q": "mass_cancel"},
    "side": {"1": "buy", "2": "sell", "5": "sell", "6": "sell"},
    "type": {"1": "market", "2": "limit", "3": "stop", "4": "stop_limit"},
    "tif": {
        "0": "day", "1": "gtc", "2": "at_open", "3": "ioc", "4": "fok", "6": "gtd", "7": "at_close",
    },
}  # fmt: skip

_OTHER_FILES = {
    "twinbook's own events, not orders": ("seq", "event", "leaves", "maker_id"),
    "Databento data, not orders; `twinbook import` takes the same data as a DBN file": (
        "ts_recv", "ts_in_delta", "action", "sequence",
    ),
}  # fmt: skip


class Header:
    """The meaning of one list of headings.

    `columns` has the column that each names, if any. Of the others, by position, `checked` are
    those whose values may stop the file, and `watched` those of which only a few words do.
    """

    def __init__(
        self, headings: Sequence[str], warnings: vocabulary.Warnings, ignored: Collection[str] = ()
    ) -> None:
        """`ignored` are the headings that the user has declared harmless."""
        for what, telling in _OTHER_FILES.items():
            if set(telling) <= set(headings):
                raise ValueError(f"these are {what}")
        self.headings = headings
        self._warnings = warnings
        unwanted = set(map(normalize, ignored))
        kept = {at: each for at, each in enumerate(headings) if normalize(each) not in unwanted}
        self.columns = [vocabulary.column_of(kept.get(at, "")) for at in range(len(headings))]
        self._refuse_repeats()
        self._guessed_action = ""  # the heading of a column that is only like `action`
        self._first_values: dict[int, str] = {}
        self._other_actions = self._choose_action(kept)
        self.checked: dict[int, Hazard] = {}
        self.watched: set[int] = set()
        self._named = set(self.columns)
        for position, heading in kept.items():
            if self.columns[position] is None:
                self._classify(position, heading)
        self.is_utc = False  # whether the heading of the times or of the dates says so
        self.time_heading = self._choose_times()
        self.has_ids = "id" in self._named or ORIGINAL_ID in self._named
        self._is_surely_fix = any(normalize(heading) in _FIX_HEADINGS for heading in headings)
        self._is_fix = self._is_surely_fix or not set(headings).isdisjoint(_EXACT_FIX_HEADINGS)

    def complete(
        self, values: dict[str, str | Decimal], unread: dict[int, str]
    ) -> dict[str, str | Decimal]:
        """Return a row's values in twinbook's words, once its unread cells prove harmless."""
        if self._is_fix:
            if values.get("side") in ("1", "2") and not self._is_surely_fix:
                self._warnings.warn("reading the sides 1 and 2 as FIX's buy and sell")
            values = _without_fix_codes(values)
        if self._guessed_action and "action" in values:
            self._check_guess(str(values["action"]))
        for position, cell in unread.items():
            if hazard := self._hazard(position, cell, str(values.get("action", "new"))):
                heading = self.headings[position][:64] if position < len(self.headings) else ""
                way_out = f"--ignore-column {heading!r}" if heading else "removing the column"
                raise ValueError(
                    f"{cell[:64]!r} under {heading!r} would change what the row means: "
                    f"{hazard.meaning} (if it does not, {way_out} lets the file run)"
                )
            if position >= len(self.headings) or not self.headings[position]:
                self._warnings.warn("ignoring a column that has no name")
        return _with_market_price(_with_original_id(values))

    def _check_guess(self, action: str) -> None:
        try:
            if not vocabulary.word_of("side", action):
                vocabulary.read_word("action", action)
        except ValueError as error:
            heading = self._guessed_action[:64]
            raise ValueError(
                f"{error} (the column {heading!r} is read as the action; if it is not, "
                f"--ignore-column {heading!r} lets the file run)"
            ) from None

    def _hazard(self, position: int, cell: str, action: str) -> Hazard | None:
        if position in self._other_actions:
            word = vocabulary.word_of("action", cell)
            if word and word == vocabulary.word_of("action", action):
                return None
        if hazard := self.checked.get(position):
            if hazard.needs_one_value:
                return (
                    hazard
                    if cell and cell != self._first_values.setdefault(position, cell)
                    else None
                )
            if not hazard.is_harmless(cell):
                return hazard
            return unread_columns.hazard_in(cell, self._named) if hazard.is_harmful else None
        is_watched = position in self.watched or position >= len(self.headings)
        return unread_columns.hazard_in(cell, self._named) if is_watched else None

    def _refuse_repeats(self) -> None:
        first: dict[str, str] = {}
        for heading, column in zip(self.headings, self.columns, strict=True):
            if column in first:
                raise ValueError(f"both {first[column]!r} and {heading!r} name the column {column}")
            if column and column not in TIME_COLUMNS:
                first[column] = heading

    def _choose_action(self, kept: dict[int, str]) -> set[int]:
        """Give a file without `action` the first column like it, and return the others."""
        alike = [
            position
            for position, heading in kept.items()
            if self.columns[position] is None and normalize(heading) in _ACTION_HEADINGS
        ]
        if alike and "action" not in self.columns:
            self._guessed_action = kept[alike[0]]
            self.columns[alike.pop(0)] = "action"
        return set(alike)

    def _classify(self, position: int, heading: str) -> None:
        if position in self._other_actions:
            self.checked[position] = Hazard("it does not agree with the row's action")
        elif hazard := unread_columns.hazard_of(heading, self._named):
            self.checked[position] = hazard
        elif not unread_columns.is_remark(heading):
            self.watched.add(position)
        if heading and not self._warnings.is_full:
            close = difflib.get_close_matches(heading[:64].lower(), vocabulary.COLUMNS, 1, 0.7)
            hint = f"; did you mean {close[0]}?" if close else ""
            self._warnings.warn(f"ignoring the unknown column {heading[:64]!r}{hint}")

    def _choose_times(self) -> str:
        """Keep one column of times and one of dates, and return the heading of the first."""
        chosen = []
        for column in TIME_COLUMNS:
            positions = [position for position, each in enumerate(self.columns) if each == column]
            positions.sort(key=lambda position: vocabulary.time_rank(self.headings[position]))
            chosen += [self.headings[position] for position in positions[:1]]
            for position in positions[1:]:
                self.columns[position] = None
                self._warnings.warn(
                    f"ignoring the column {self.headings[position]!r}: "
                    f"the {column} is under {chosen[-1]!r}"
                )
        self.is_utc = any(vocabulary.time_suffix(each) in ("utc", "gmt") for each in chosen)
        return chosen[0] if chosen else ""


def _without_fix_codes(values: dict[str, str | Decimal]) -> dict[str, str | Decimal]:
    if values.get("action") == "G" and "qty" in values:  # FIX counts what has been filled
        values.setdefault("total_qty", values.pop("qty"))
    return {
        column: _FIX_CODES[column].get(str(value), value) if column in _FIX_CODES else value
        for column, value in values.items()
    }


def _with_original_id(values: dict[str, str | Decimal]) -> dict[str, str | Decimal]:
    """A FIX cancel has an id of its own, and names its order in another column."""
    if ORIGINAL_ID not in values:
        return values
    original = values[ORIGINAL_ID]
    is_cancel = vocabulary.word_of("action", str(values.get("action", ""))) == "cancel"
    if not is_cancel and values.get("id", original) != original:
        raise ValueError(
            f"the row gives the order {original!r} the new id {values['id']!r}, but an order "
            "keeps its id; write a modify with the first id, or a cancel and a new order"
        )
    return values | {"id": original}


def _with_market_price(values: dict[str, str | Decimal]) -> dict[str, str | Decimal]:
    """Brokers' files often say `MKT` in place of a price."""
    price = values.get("price")
    if not (isinstance(price, str) and price.isalpha()):
        return values
    if vocabulary.word_of("type", price) != "market":
        return values
    if vocabulary.word_of("action", str(values.get("action", ""))) == "modify":
        raise ValueError(f"the price is {price!r}, but a modify cannot make a market order")
    kind = str(values.setdefault("type", "market"))
    meant = vocabulary.auction_order_of(kind).get("type") or vocabulary.read_word("type", kind)
    if meant.endswith("limit"):
        raise ValueError(f"the price is {price!r}, but the type is {kind!r}")
    del values["price"]
    return values
