"""An account's statement: its opening balances, each change to them, and its closing balances."""

from collections import Counter
from collections.abc import Iterable, Iterator

from twinbook.engine.matcher import Matcher
from twinbook.engine.model.balance_changes import BalanceChange, balance_changes
from twinbook.engine.model.funds import list_balances, to_amount, to_units
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import Row

COLUMNS = (
    "seq", "time", "account", "entry", "asset", "amount", "total",
    "symbol", "price", "id", "trade_id", "ref",
)  # fmt: skip
_FROM_EVENT = ("seq", "time", "symbol", "price", "trade_id", "ref")


class Statement:
    """The statement of some accounts, from a command and a time on."""

    def __init__(self, matcher: Matcher, accounts: tuple[str, ...], first: int, since: int) -> None:
        """The matcher stands before the events that `rows` is given, and goes on to make them."""
        self._matcher = matcher
        self._accounts = accounts
        self._first, self._since = first, since
        self._totals = Counter[tuple[str, str]]()
        for each in list_balances(matcher.balances, matcher.catalog):
            if each.account in accounts:
                self._totals[each.account, each.asset] = to_units(each.total)
        self._is_open = False

    def rows(self, batches: Iterable[Rows]) -> Iterator[list[Row]]:
        """Yield the rows for each batch of events, and then the closing balances."""
        for events in batches:
            catalog, rows = self._matcher.catalog, []
            for change in balance_changes(events, catalog):
                if change.account in self._accounts:
                    rows += self._add(change)
            yield rows
        yield [*self._opening(), *self._balances("closing", max(self._since, self._matcher.time))]

    def _add(self, change: BalanceChange) -> list[Row]:
        event, key = change.event, (change.account, change.asset)
        is_in_range = event.seq >= self._first and event.time >= self._since
        rows = self._opening() if is_in_range else []
        self._totals[key] += change.units
        row: Row = {name: getattr(event, name) for name in _FROM_EVENT}
        row |= {"account": change.account, "entry": change.cause, "asset": change.asset}
        row |= {"amount": to_amount(change.units), "total": to_amount(self._totals[key])}
        row["id"] = None if change.id is None else str(change.id)
        return [*rows, row] if is_in_range else []

    def _opening(self) -> list[Row]:
        """Return the opening balances that are not zero, the first time only."""
        was_open, self._is_open = self._is_open, True
        rows = [] if was_open else self._balances("opening", self._since or None)
        return [row for row in rows if row["total"]]

    def _balances(self, entry: str, time: int | None) -> list[Row]:
        head: Row = {"time": time, "entry": entry}
        return [
            head | {"account": account, "asset": asset, "total": to_amount(units)}
            for (account, asset), units in sorted(self._totals.items())
        ]
