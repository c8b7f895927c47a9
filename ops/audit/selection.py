"""The filter of events and table rows by symbol, account, order and kind."""

from dataclasses import dataclass

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import canonical_id
from twinbook.engine.model.funds import FEE_ACCOUNT_NAME, holder_number
from twinbook.engine.records import FEE_ACCOUNT, TEXT_BYTES, UNKNOWN, Column, EventFlag, EventKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import Row

KINDS = {
    kind.name.lower(): kind
    for kind in EventKind
    if kind != EventKind.TEXT and kind < EventKind.APPLIED
}
_REJECTIONS = [kind.value for name, kind in KINDS.items() if name.endswith("rejected")]


@dataclass(frozen=True)
class Selection:
    """A filter of events and rows by symbol, account, order id and kind of event.

    An event must match each field that is not empty, in any of its values. An account or an order
    matches on either side of a trade or its bust, and a symbol matches each of its listings. The
    fee account is a party to every funded trade.
    """

    symbols: tuple[str, ...] = ()
    accounts: tuple[str, ...] = ()
    orders: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for kind in self.kinds:
            if kind not in KINDS:
                raise InputError(f"there is no event {kind!r}; choose from {', '.join(KINDS)}")
        try:
            for order in self.orders:
                canonical_id(order)
        except ValueError as error:
            raise InputError(str(error)) from None

    def require_names(self, catalog: Catalog) -> None:
        """Raise InputError for a symbol or an account that the venue has never had."""
        for symbol in self.symbols:
            if not catalog.listings_of(symbol):
                catalog.require_instrument(symbol)
        for account in self.accounts:
            holder_number(catalog, account)

    @property
    def by_column(self) -> dict[str, tuple[str, ...]]:
        """The values wanted in each column of a table that it narrows."""
        wanted = {"symbol": self.symbols, "account": self.accounts, "id": self.orders}
        return {name: values for name, values in wanted.items() if values}

    def admits(self, row: Row) -> bool:
        """Tell whether a table's row is wanted, going by the columns that it has."""
        return all(row[name] in wanted for name, wanted in self.by_column.items() if name in row)

    def pick(self, events: Rows, catalog: Catalog) -> Rows:
        """Return the wanted events, each with its text records."""
        if not (self.symbols or self.accounts or self.orders or self.kinds):
            return events
        kind = events["kind"]
        is_event = kind != EventKind.TEXT.value
        owners = np.flatnonzero(is_event)[np.cumsum(is_event) - is_event]
        is_bust = kind == EventKind.BUSTED.value
        is_trade = is_bust | (kind == EventKind.TRADE.value)
        has_order = (events["order"] != 0) | np.isin(kind, _REJECTIONS)
        has_order |= is_bust & (events["flags"] & EventFlag.TAKER_HIDDEN.value == 0)
        wanted = self._side(events, owners, catalog, "", has_order)
        wanted |= is_trade & self._side(events, owners, catalog, "maker_", is_trade)
        if FEE_ACCOUNT_NAME in self.accounts and not self.orders:
            wanted[owners[~is_event & (events["column"] == Column.FEE.value)]] = True
        if self.symbols:
            numbers = [number for each in self.symbols for number in catalog.listings_of(each)]
            wanted &= _among(events["instrument"], numbers)
        if self.kinds:
            wanted &= np.isin(kind, [KINDS[name].value for name in self.kinds])
        return np.compress(wanted[owners], events)

    def _side(
        self, events: Rows, owners: Rows, catalog: Catalog, role: str, has_order: Rows
    ) -> Rows:
        """Match the account and the order together, so that both are of one side of a trade."""
        wanted = np.ones(len(events), np.bool_)
        if self.accounts:
            numbers = [catalog.account_number(account) for account in self.accounts]
            numbers += [FEE_ACCOUNT] * (FEE_ACCOUNT_NAME in self.accounts)
            wanted &= _among(events[f"{role}account"], numbers)
        if self.orders:
            ids = [canonical_id(order) for order in self.orders]
            numeric_ids = np.array([each for each in ids if isinstance(each, int)], np.uint64)
            matches = has_order & np.isin(events[f"{role}id"], numeric_ids)
            is_id = events["column"] == Column[f"{role}id".upper()].value
            texts = np.flatnonzero(is_id & (events["kind"] == EventKind.TEXT.value))
            tails = events.view(np.uint8).reshape(-1, events.itemsize)[texts, -TEXT_BYTES:]
            text_ids = [each.encode() for each in ids if isinstance(each, str)]
            matches[owners[texts]] = np.isin(tails.view(f"S{TEXT_BYTES}")[:, 0], text_ids or [b""])
            wanted &= matches
        return wanted


def _among(column: Rows, numbers: list[int]) -> Rows:
    return np.isin(column, [number for number in numbers if number != UNKNOWN])
