"""The reader of JSON Lines order files: one object a line, whose keys are the columns."""

import functools
import json
from decimal import Decimal, InvalidOperation
from typing import Any

from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.rows import AMOUNT_COLUMNS, Values


class _Pairs(list[tuple[str, Any]]):
    """An object with every key that it had, repeats included."""


class _Fraction(str):
    """A JSON number with a point or an exponent, as it was written."""


_DECODER = json.JSONDecoder(
    object_pairs_hook=_Pairs, parse_float=_Fraction, parse_int=str, parse_constant=str
)


class JsonRows:
    """The decoder of one JSON Lines file's objects into values by column."""

    def __init__(self, warnings: vocabulary.Warnings) -> None:
        find = functools.partial(vocabulary.find_columns, warnings=warnings)
        self._find_columns = functools.lru_cache(maxsize=256)(find)
        self.time_heading = ""

    def values(self, line: str) -> Values:
        """Return the row that a line holds."""
        if line.lstrip().startswith("["):
            raise ValueError("each line must be one JSON object; `jq -c '.[]'` splits an array")
        try:
            pairs = _DECODER.decode(line)
        except json.JSONDecodeError as error:
            raise ValueError(f"it is not JSON: {error.msg} at character {error.colno}") from None
        except RecursionError:
            raise ValueError("the JSON is nested too deeply") from None
        if not isinstance(pairs, _Pairs):
            raise ValueError("each line must be one JSON object")
        keys = tuple(key for key, _ in pairs)
        columns = self._find_columns(keys)
        self.time_heading = vocabulary.time_heading(keys, columns)
        values = {}
        for column, (_, value) in zip(columns, pairs, strict=True):
            if column and value is not None and (read := _read_value(column, value)) != "":
                values[column] = read
        if not values:
            raise ValueError("the object has no key that is read")
        return values


def _read_value(column: str, value: Any) -> str | Decimal:
    if column in vocabulary.TIME_COLUMNS:
        return "(not text or a number)" if isinstance(value, list) else str(value).strip()
    if isinstance(value, bool) and column == "post_only":
        return str(value)
    if not isinstance(value, str):
        raise ValueError(f"the {column} must be a string or a number")
    vocabulary.check_length(column, value)
    if not isinstance(value, _Fraction):
        return value if column == "id" else value.strip()
    if column not in (*AMOUNT_COLUMNS, vocabulary.RELATIVE_TRAIL):
        raise ValueError(f"the {column} must be a string or a whole number, not {value}")
    try:
        return Decimal(value)
    except InvalidOperation:
        raise ValueError(f"{column} {value} is out of range") from None
