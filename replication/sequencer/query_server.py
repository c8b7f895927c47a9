"""A primary's server of queries for orders, positions, balances and depth.

It reads one page in a turn of the loop, between two frames, and holds the page until the output
gate has released all that was matched by then. Accounts take turns, and each waits off the time
that its own pages took.
"""

import functools
from collections import OrderedDict
from typing import NamedTuple

from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.messages.queries import Page, Query
from twinbook.replication.roles.primary import Primary
from twinbook.replication.sequencer.egress import Egress
from twinbook.replication.sequencer.page_reader import PageReader
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import Environment

# Microseconds of the loop's time in each second.
ACCOUNT_BUDGET_US = 100_000
TOTAL_BUDGET_US = 250_000
BURST_S = 0.1  # how many seconds' worth may be used at once
PAGE_OVERHEAD_US = 100  # for receiving the request and sending the page, which are not timed
MAX_UNREAD_PAGES = 8  # of an account: held, or sent beyond a connection's window

_ALL = ""


class _Asker:
    """The queries of one account."""

    def __init__(self, account: str) -> None:
        self.account = account
        self.waiting = OrderedDict[Egress, Query]()
        self.answered: list[Egress] = []  # once for each page that may still be in memory


class _HeldPage(NamedTuple):
    seq: int  # the last command that it reflects
    page: Page


class QueryServer:
    """The server of queries, for as long as one node leads."""

    def __init__(self, env: Environment, primary: Primary) -> None:
        self._env = env
        self._primary = primary
        self._budgets, self._total = RateLimits(ACCOUNT_BUDGET_US), RateLimits(TOTAL_BUDGET_US)
        self._askers: dict[str, _Asker] = {}
        self._ready = OrderedDict[_Asker, None]()
        self._resting: dict[_Asker, None] = {}  # until the next review
        self._held = OrderedDict[Egress, _HeldPage]()
        self._unanswered: set[Egress] = set()

    @functools.cached_property
    def _reader(self) -> PageReader:
        """The reader, which is made at the first query so that a failover does not wait for it."""
        return PageReader(self._primary.journaled.matcher)

    def ask(self, egress: Egress, query: Query) -> None:
        """Queue a client's query."""
        if egress in self._unanswered:
            raise ProtocolError("a query must wait for the answer to the one before it")
        self._unanswered.add(egress)
        if (account := egress.share.account) not in self._askers:
            self._askers[account] = _Asker(account)
        asker = self._askers[account]
        asker.waiting[egress] = query
        self._ready[asker] = None

    def remove(self, egress: Egress) -> None:
        """Forget a client."""
        self._unanswered.discard(egress)
        self._held.pop(egress, None)
        if asker := self._askers.get(egress.share.account):
            asker.waiting.pop(egress, None)

    def review(self) -> None:
        """Try again the accounts that had to wait."""
        self._ready.update(self._resting)
        self._resting.clear()

    def step(self) -> bool:
        """Read one page, and send those that are released. Return whether more is to do at once."""
        if not self._unanswered:
            return False
        is_between_frames = self._primary.journaled.machine.frame is None
        may_read = is_between_frames and not self._is_spent(self._total, _ALL)
        if may_read and self._ready:
            self._take_turn(self._ready.popitem(last=False)[0])
        while self._held and next(iter(self._held.values())).seq <= self._primary.released:
            egress, (_, page) = self._held.popitem(last=False)
            self._unanswered.discard(egress)
            egress.send_page(page)
        return may_read and bool(self._ready)

    def _take_turn(self, asker: _Asker) -> None:
        if not asker.waiting:
            return
        asker.answered = [each for each in asker.answered if self._holds_page(each)]
        now, journaled = self._env.now, self._primary.journaled
        if len(asker.answered) >= MAX_UNREAD_PAGES or self._is_spent(self._budgets, asker.account):
            self._resting[asker] = None
            return
        egress, query = asker.waiting.popitem(last=False)
        reader, began = self._reader, journaled.counters.clock()
        page = reader.read(query, egress.entitlements)
        cost_us = PAGE_OVERHEAD_US + round(1e6 * (journaled.counters.clock() - began))
        self._budgets.charge(asker.account, cost_us, now)
        self._total.charge(_ALL, cost_us, now)
        self._held[egress] = _HeldPage(journaled.matched, page)
        asker.answered.append(egress)
        if asker.waiting:
            self._ready[asker] = None

    def _is_spent(self, budgets: RateLimits, account: str) -> bool:
        """A bucket holds a second's worth, which is too long a burst."""
        return budgets.wait_s(account, self._env.now - 1 + BURST_S) > 0

    def _holds_page(self, egress: Egress) -> bool:
        if egress in self._held:
            return True
        link = egress.link
        return link.backlog > egress.share.window_bytes and not link.closing
