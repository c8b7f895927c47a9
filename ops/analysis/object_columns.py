"""Lists of records, such as events, orders or positions, as columns."""

import functools
from collections.abc import Sequence
from decimal import Decimal
from operator import attrgetter
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from twinbook.ops.analysis.columns import Columns, Objects

_KINDS_BY_NAME = {
    "time": "time",
    "expires": "time",
    "symbol": "symbol",
    "account": "account",
    "maker_account": "account",
    "price": "tick",
    "stop_price": "tick",
    "trail": "tick",
    "quote_qty": "tick",
    "asset": "asset",
    **dict.fromkeys(("fee", "maker_fee", "amount", "total", "held", "available"), "amount"),
}
_KINDS_BY_TYPE = ((str, "text"), (Decimal, "lot"), (bool, "flag"), (int, "number"))


def object_columns(records: Sequence[Any], record: type) -> Columns:
    """Return a column for each field of a class of records."""
    return {
        name: Objects(kind, list(map(attrgetter(name), records)))
        for name, kind in _kinds_of(record).items()
    }


@functools.cache
def _kinds_of(record: type) -> dict[str, Any]:
    hints = get_type_hints(record).items()
    return {name: _KINDS_BY_NAME.get(name) or _kind_of(hint) for name, hint in hints}


def _kind_of(hint: Any) -> str:
    choices = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    if get_origin(choices[0]) is Literal:
        return "word"
    return next((kind for each, kind in _KINDS_BY_TYPE if each in choices), "text")
