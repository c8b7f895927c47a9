"""The reader of JSON Lines order files: one object a line, whose keys are the columns."""

import functools
import json
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.header import Header
from twinbook.cli.orders.rows import AMOUNT_COLUMNS, Values
from twinbook.cli.orders.unread_columns import NESTED_TERMS, has_terms


class _Pairs(list[tuple[str, Any]]):
    """An object with every key that it had, repeats included."""


class _Fraction(str):
    """A JSON number with a point or an exponent, as it was written."""


_DECODER = json.JSONDecoder(
    object_pairs_hook=_Pairs, parse_float=_Fraction, parse_int=str, parse_constant=str
)


class JsonRows:
    """The decoder of one JSON Lines file's objects into values. `header` is the last one's."""

    def __init__(self, header_of: Callable[[Sequence[str]], Header]) -> None:
        self._header_of = functools.lru_cache(maxsize=256)(header_of)
        self.header = header_of(())

    def values(self, line: str) -> Values:
        """Return the row that a line holds."""
        try:
            pairs = _DECODER.decode(line)
        except json.JSONDecodeError as error:
            raise ValueError(f"it is not JSON: {error.msg} at character {error.colno}") from None
        except RecursionError:
            raise ValueError("the JSON is nested too deeply") from None
        if not isinstance(pairs, _Pairs):
            raise ValueError("each line must be one JSON object")
        self.header = self._header_of(tuple(key for key, _ in pairs))
        values, unread = {}, {}
        for position, (_, value) in enumerate(pairs):
            column = self.header.columns[position]
            if value is None:
                continue
            if column is None:
                unread[position] = _as_text(value)
            elif (read := _read_value(column, value)) != "":
                values[column] = read
        if not values:
            raise ValueError("the object has no key that is read")
        return self.header.complete(values, unread)


def _as_text(value: Any) -> str:
    if has_terms(value):
        return NESTED_TERMS
    if isinstance(value, list):
        return "(an array or an object)" * bool(value)
    return str(value).strip()


def _read_value(column: str, value: Any) -> str | Decimal:
    if column in vocabulary.TIME_COLUMNS or (isinstance(value, bool) and column == "post_only"):
        return _as_text(value)
    if not isinstance(value, str):
        raise ValueError(f"the {column} must be a string or a number")
    vocabulary.check_length(column, value)
    if not isinstance(value, _Fraction):
        return value if column in vocabulary.ID_COLUMNS else value.strip()
    if column not in AMOUNT_COLUMNS:
        raise ValueError(f"the {column} must be a string or a whole number, not {value}")
    try:
        return Decimal(value)
    except InvalidOperation:
        raise ValueError(f"{column} {value} is out of range") from None
