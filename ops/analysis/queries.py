"""The range and the filters of a reading of a journal, checked as a caller gives them."""

from collections.abc import Iterable
from datetime import datetime
from enum import IntEnum
from numbers import Integral
from typing import Any, NamedTuple, TypedDict

from twinbook.engine.errors import InputError
from twinbook.engine.model.commands import OrderId, canonical_id
from twinbook.engine.model.times import to_time
from twinbook.engine.model.words import word_of
from twinbook.ops.audit.playback import ENDLESS, StopPoint
from twinbook.ops.audit.selection import Selection


class Filters(TypedDict, total=False):
    """The filters that events and commands share. A range includes both of its ends."""

    from_seq: int | None
    until: int | None
    from_time: int | datetime | None
    until_time: int | datetime | None
    follow: bool
    symbol: str | Iterable[str] | None
    account: str | Iterable[str] | None
    order: OrderId | Iterable[OrderId] | None


class Query(NamedTuple):
    """What to read of a journal. A range with no start has 0 for it."""

    from_seq: int
    from_time: int
    until: StopPoint
    follow: bool
    selection: Selection

    @classmethod
    def of(cls, filters: Filters, kinds: tuple[str, ...] = ()) -> "Query":
        """Check a caller's filters."""
        for name in filters.keys() - Filters.__annotations__.keys():
            known = ", ".join(Filters.__annotations__)
            raise TypeError(f"there is no filter {name!r}; there are {known}")
        from_seq = to_seq(filters.get("from_seq"), "from_seq", 0)
        from_time = to_moment(filters.get("from_time"), "from_time", 0)
        until = StopPoint(
            to_seq(filters.get("until"), "until", ENDLESS),
            to_moment(filters.get("until_time"), "until_time", ENDLESS),
        )
        if until.seq < from_seq - 1 or until.time < from_time:
            raise InputError("the range ends before it begins")
        symbols, accounts = (choices_of(filters.get(name), name) for name in ("symbol", "account"))
        orders = (str(canonical_id(each)) for each in choices_of(filters.get("order"), "order"))
        selection = Selection(symbols, accounts, tuple(orders), kinds)
        return cls(from_seq, from_time, until, filters.get("follow", False), selection)

    @property
    def is_endless(self) -> bool:
        """Whether the reading waits for more for ever."""
        return self.follow and self.until == StopPoint()


def choices_of(given: Any, what: str, choices: type[IntEnum] | None = None) -> tuple[Any, ...]:
    """Return the values of a filter, which may be given one, several or None."""
    if given is None:
        return ()
    is_one = isinstance(given, str | bytes) or not isinstance(given, Iterable)
    values = (given,) if is_one else tuple(given)
    if not values:
        raise InputError(f"{what} is an empty list, which nothing matches; None is no filter")
    return tuple(
        word_of(each) if choices and isinstance(each, choices) else each for each in values
    )


def to_seq(seq: Any, what: str, default: int) -> int:
    """Return a command's number, or a default for None."""
    if seq is None:
        return default
    if not isinstance(seq, Integral) or isinstance(seq, bool):
        raise TypeError(f"{what} must be a command's number, not {seq!r}")
    if seq < 0:
        raise InputError(f"{what} must not be negative, as {seq} is")
    return min(int(seq), ENDLESS)


def to_moment(time: int | datetime | None, what: str, default: int) -> int:
    """Return a time that a journal could hold, or a default for None."""
    return default if time is None else min(max(0, to_time(time, what)), ENDLESS)
