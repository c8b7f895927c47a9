"""The conversion of one row's values to its command, whatever the file's format."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC
from decimal import Decimal
from typing import Any

from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.clock import NO_TIME, Clock
from twinbook.cli.orders.dates import parse_time
from twinbook.cli.orders.header import Header
from twinbook.cli.orders.numbers import Numbers, without_currency
from twinbook.cli.orders.symbols import NameResolver
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows

SHARED_COLUMNS = ("trail", "min_qty", "quote_qty")  # which travel in a command's `stop_price`
AMOUNT_COLUMNS = ("price", "qty", "total_qty", "stop_price", "display_qty", *SHARED_COLUMNS)

Values = Mapping[str, str | Decimal]
"""A row by column, without its empty cells. Only JSON's own numbers are already decimals."""

_MONEY_COLUMNS = ("price", "stop_price", "trail", "quote_qty")
_MASS_CANCEL_COLUMNS = ("symbol", "account", "side")


@dataclass
class RowReader:
    """The general path from a row's values to its command, for one file."""

    resolver: NameResolver
    numbers: Numbers
    date_order: str | None
    clock: Clock
    warnings: vocabulary.Warnings
    last_number: int = 0  # that an order was given as its id, in a file that has none
    _has_seen_id: bool = False

    def command(self, values: Values, header: Header) -> Rows:
        """Return a row's records, or raise a ValueError that says what is wrong with it.

        Each record has the row's time in `request`, or NO_TIME.
        """
        self.clock.use_heading(header.time_heading, header.is_utc)
        values = dict(values)
        values.pop(vocabulary.ORIGINAL_ID, None)
        time_text, date_text = (str(values.pop(each, "")) for each in vocabulary.TIME_COLUMNS)
        if not values or vocabulary.word_of("action", str(values.get("action", ""))) == "wait":
            return self._wait(values, time_text, date_text)
        time = self.clock.read(time_text, date_text)
        values = self._with_id(_with_auction_order(_with_side(values)), header)
        records = self._order(values, time != NO_TIME)
        records["request"] = time
        return records

    def _wait(self, values: Values, time_text: str, date_text: str) -> Rows:
        """Return the command of a row that only lets time pass."""
        if others := [column for column in values if column not in ("action", "symbol", "account")]:
            raise ValueError(f"a wait has only a time, and no {others[0]}")
        if not (time_text or date_text):
            raise ValueError("a wait needs a time")
        records = commands.tick()
        records["request"] = self.clock.require(time_text, date_text)
        return records if self.clock.is_followed else join_commands([])

    def _with_id(self, values: Values, header: Header) -> Values:
        """Number the new orders of a file that has no ids."""
        if "id" in values and self.last_number:
            raise ValueError("the row has an id, but the orders before it have none")
        self._has_seen_id |= "id" in values
        is_new = vocabulary.word_of("action", str(values.get("action", "new"))) == "new"
        if header.has_ids or self._has_seen_id or not is_new:
            return values
        self.warnings.warn("it has no id column, so its orders are numbered from 1")
        self.last_number += 1
        return {**values, "id": str(self.last_number)}

    def _order(self, values: Values, is_timed: bool) -> Rows:
        terms = {column: self._read(column, value, is_timed) for column, value in values.items()}
        action = Action[terms.pop("action", "new").upper()]
        if action == Action.MASS_CANCEL:
            terms = _mass_cancel_terms(terms)
        elif "id" not in terms:
            raise ValueError("the id is missing")
        elif action == Action.CANCEL:  # which may repeat its order's terms
            terms = {column: terms[column] for column in terms if column not in SHARED_COLUMNS}
        elif terms.get("type") == "trailing_stop" and action == Action.MODIFY:
            # Alone, a stop price would be taken for the trail. The two together conflict.
            terms.setdefault("trail", terms.get("stop_price"))
        if "symbol" not in terms:
            self.resolver.ensure_default_symbol()
        records = commands.order_command(self.resolver.catalog, action, **terms)
        return self.resolver.after_listings(records)

    def _read(self, column: str, value: str | Decimal, is_timed: bool) -> Any:
        if column in _MONEY_COLUMNS and isinstance(value, str):
            value = without_currency(value)
        if column in AMOUNT_COLUMNS:
            return value if isinstance(value, Decimal) else self.numbers.read(value, column)
        text = str(value)
        if column in vocabulary.WORD_COLUMNS:
            word = vocabulary.read_word(column, text)
            return word == "true" if column == "post_only" else word
        if column == "expires":
            return parse_time(text, column, self.date_order, (is_timed and self.clock.zone) or UTC)
        _require_decoded(column, text)
        return text if column == "id" else self.resolver.find(column, text)


def _with_side(values: Values) -> Values:
    """Brokers' files often say `BUY` under `Action`."""
    action = str(values.get("action", ""))
    if "side" not in values and vocabulary.word_of("side", action):
        return {**values, "action": "new", "side": action}
    return values


def _with_auction_order(values: Values) -> Values:
    """Spell out a word such as MOC. Brokers' files often have DAY beside it."""
    for column, other in (("type", "tif"), ("tif", "type")):
        if column in values and (meant := vocabulary.auction_order_of(str(values[column]))):
            given = str(values.get(other, meant[other]))
            word = vocabulary.auction_order_of(given) or vocabulary.read_word(other, given)
            if word not in (meant, meant[other], "day"):
                raise ValueError(
                    f"the {column} {values[column]!r} means the {other} {meant[other]},"
                    f" but the row has {given!r}"
                )
            return {**values, **meant}
    return values


def _mass_cancel_terms(terms: dict[str, Any]) -> dict[str, Any]:
    """Refuse whatever its writer may have thought would narrow it, and would not."""
    for column, value in terms.items():
        if column not in _MASS_CANCEL_COLUMNS and value is not False:
            raise ValueError(f"a mass cancel goes by symbol, account and side, not by {column}")
    return terms | {"id": 0}


def _require_decoded(column: str, text: str) -> None:
    if not text.isascii() and any("\udc80" <= character <= "\udcff" for character in text):
        shown = text.encode(errors="replace").decode()
        raise ValueError(
            f"the {column} {shown!r} is not UTF-8; "
            "name the file's code page, such as --encoding cp1252, or save it as UTF-8"
        )
