"""The reader of one page of a query's answer from the live state, at a bounded cost.

An order or a position keeps its row for as long as it lives, so a long answer is a pass over a
table, and the place between two pages is a row number. The node keeps nothing in between.
"""

import numpy as np

from twinbook.engine.compiler.jit import entry, inline, specialize
from twinbook.engine.compiler.memory import rows_in
from twinbook.engine.depth import SIDES, DepthReader
from twinbook.engine.image_chunks import leading_fields
from twinbook.engine.matcher import Matcher
from twinbook.engine.model.funds import FEE_ACCOUNT_NAME
from twinbook.engine.records import EVERYONE, FEE_ACCOUNT, TEXT_BYTES, UNKNOWN, MovementStatus, Text
from twinbook.engine.state import order_index
from twinbook.engine.state.balances import find_balance
from twinbook.engine.state.fund_rows import BalanceFacts, MovementFacts
from twinbook.engine.state.movements import find_movement
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import HoldingFacts, Order, OrderFacts, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.trails import best_price_of
from twinbook.engine.structs import Rows
from twinbook.replication.access.entitlements import Entitlements
from twinbook.replication.messages.queries import MAX_LEVELS, Page, Query, Subject

PAGE_ORDERS = 2048
PAGE_ROWS = 8192  # of positions, balances or movements, looked at
PAGE_STEPS = 32_768  # a step is one row of orders looked at
SEARCH_STEPS = 8  # for a look into the index of ids


class PageReader:
    """The reader of pages from a matcher, which must stand between two frames."""

    def __init__(self, matcher: Matcher) -> None:
        """Compile or load all that it runs."""
        self._matcher = matcher
        self._state = state = matcher.state
        self._depth = DepthReader(state)
        self._found = found = np.empty(PAGE_ORDERS, np.int64)
        self._follow_lists = specialize(_follow_lists, state, found, 0, found)
        self._scan = specialize(_scan, state, np.zeros(1, np.bool_), 0, 0, found)
        self._read_trails = specialize(_read_trails, state, found)
        self._find_balances = specialize(_find_balances, state, found, found)
        self._find_movement = specialize(_find_movement, state, b"")

    def read(self, query: Query, entitlements: Entitlements) -> Page:
        """Return a page. A name that is unknown, or that may not be seen, matches nothing."""
        catalog = self._matcher.catalog
        instrument = catalog.instrument_number(query.symbol) if query.symbol else EVERYONE
        if query.subject is Subject.DEPTH:
            return self._levels(instrument, query.levels) if instrument >= 0 else Page()
        accounts, start = self._accounts(query.account, entitlements), max(0, query.start)
        if query.subject is Subject.POSITIONS:
            return self._positions(accounts, instrument, start)
        if query.subject is Subject.BALANCES:
            has_fees = entitlements.sees_all and query.account in ("", FEE_ACCOUNT_NAME)
            return self._balances(accounts, has_fees, start)
        if query.subject is Subject.MOVEMENTS:
            return self._movements(query.reference, start) if entitlements.sees_all else Page()
        return Page() if instrument == UNKNOWN else self._orders(accounts, instrument, start)

    def _accounts(self, name: str, entitlements: Entitlements) -> Rows:
        """Mark the accounts that are asked for and may be seen."""
        catalog = self._matcher.catalog
        marks = np.full(len(catalog.accounts), entitlements.sees_all and not name)
        if not name:
            marks[list(entitlements.accounts)] = True
        elif (number := catalog.account_number(name)) != UNKNOWN:
            marks[number] = entitlements.sees_all or number in entitlements.accounts
        return marks

    def _orders(self, accounts: Rows, instrument: int, start: int) -> Page:
        state, numbers = self._state, np.flatnonzero(accounts)
        if not start and state.arrays["accounts"]["orders"][numbers].sum() <= PAGE_ORDERS:
            count, following = self._follow_lists(state, numbers, instrument, self._found), 0
        else:
            count, following = self._scan(state, accounts, instrument, max(1, start), self._found)
        found = self._found[:count]
        rows = leading_fields(state.arrays["orders"].take(found), OrderFacts)
        is_named = rows["name"] != NIL
        texts = state.arrays["texts"].take(rows["name"][is_named])
        rows["name"], rows["sender"] = is_named, 0
        trails = found[rows["lane"] == QueueKind.TRAILING_STOP.value]
        self._read_trails(state, trails)
        return Page(following, rows.tobytes(), texts.tobytes(), trails.tobytes())

    def _positions(self, accounts: Rows, instrument: int, start: int) -> Page:
        """Delisted instruments match any symbol, since one of them may have had it."""
        table, end = self._matcher.positions, start + PAGE_ROWS
        rows = table[start:end]
        wanted = accounts[rows["account"]] & ((rows["position_high"] | rows["position_low"]) != 0)
        if instrument != EVERYONE:
            is_delisted = self._state.arrays["instruments"]["delisted"][rows["instrument"]] != 0
            wanted &= is_delisted | (rows["instrument"] == instrument)
        data = leading_fields(rows.compress(wanted), HoldingFacts).tobytes()
        return Page(end if end < len(table) else 0, data)

    def _balances(self, accounts: Rows, has_fees: bool, start: int) -> Page:
        """The balances of a few accounts are looked up, so that they are all of one moment."""
        table, end = self._matcher.balances, start + PAGE_ROWS
        numbers = np.append(np.flatnonzero(accounts), np.full(int(has_fees), FEE_ACCOUNT))
        if not start and (size := len(numbers) * len(self._matcher.catalog.assets)) <= PAGE_ROWS:
            self._find_balances(self._state, numbers, found := np.empty(size, np.int64))
            rows, end = table.take(found[found != NIL] - 1), len(table)
        else:
            rows = table[start:end]
            owners = rows["account"]
            rows = rows.compress(
                np.where(owners < 0, has_fees, np.append(accounts, False)[owners.clip(-1)])
            )
        return Page(end if end < len(table) else 0, leading_fields(rows, BalanceFacts).tobytes())

    def _movements(self, reference: str, start: int) -> Page:
        table, end = self._matcher.movements, start + PAGE_ROWS
        rows = table[start:end]
        if reference:
            text = reference.encode()[:TEXT_BYTES].ljust(TEXT_BYTES, b"\0")
            index, end = self._find_movement(self._state, text), len(table)
            rows = table[:0] if index == NIL else table[index - 1 : index]
        else:
            rows = rows.compress(rows["status"] == MovementStatus.IN_TRANSIT.value)
        return Page(end if end < len(table) else 0, leading_fields(rows, MovementFacts).tobytes())

    def _levels(self, instrument: int, limit: int) -> Page:
        sides = self._depth.read(instrument, max(0, min(limit, MAX_LEVELS + 1)))
        rows = [
            (side.value, *each)
            for side, levels in zip(SIDES, sides, strict=True)
            for each in levels
        ]
        return Page(rows=np.array(rows, np.int64).tobytes())


def warm_up(book: str) -> None:
    """Compile or load the reading of pages."""
    matcher = Matcher(book)
    PageReader(matcher)
    DepthReader(matcher.state).read(0, 0)


@inline
def _is_in(order: Order, instrument: int) -> bool:
    return instrument == EVERYONE or order.instrument == instrument


@entry
def _follow_lists(state: State, accounts: Rows, instrument: int, found: Rows) -> int:
    """List the rows of some accounts' orders, for which `found` has space. Return their count."""
    count = 0
    for position in range(len(accounts)):
        index = state.accounts[accounts[position]].oldest_order
        while index != NIL:
            if _is_in(state.orders[index], instrument):
                found[count] = index
                count += 1
            index = state.orders[index].newer
    return count


@entry
def _scan(
    state: State, accounts: Rows, instrument: int, start: int, found: Rows
) -> tuple[int, int]:
    """List the rows of marked accounts' orders from a row on. Return their count and the next row.

    A free row keeps its stale content, so only the index of ids tells that an order is live.
    """
    count, steps = 0, 0
    for index in range(start, state.order_pool.highest + 1):
        if count == len(found) or steps >= PAGE_STEPS:
            return count, index
        order = state.orders[index]
        steps += 1
        is_marked = 0 <= order.account < len(accounts) and accounts[order.account]
        if is_marked and _is_in(order, instrument):
            steps += SEARCH_STEPS
            slot_ref = order_index.search(state, order.id_hash, order.account, order.id, order.name)
            if slot_ref.order == index:
                found[count] = index
                count += 1
    return count, 0


@entry
def _find_balances(state: State, accounts: Rows, found: Rows) -> None:
    """List the row of each account's balance of each asset, or NIL."""
    for position in range(len(found)):
        account, asset = divmod(position, state.venue.assets)
        found[position] = find_balance(state, accounts[account], 1 + asset)


@entry
def _find_movement(state: State, reference: bytes) -> int:
    return find_movement(state, rows_in(reference, Text)[0])


@entry
def _read_trails(state: State, stops: Rows) -> None:
    """Replace the row of each trailing stop by the price that it trails."""
    for position in range(len(stops)):
        stops[position] = best_price_of(state, stops[position])
