"""The choice of the events of one partition that become FIX reports, and of when they do.

Reports cover the orders that came through this acceptor, and all orders of an account that has a
drop-copy key. Other events are dropped a batch at a time, and cost no Python.

An account with very many events at once has them put in the backlog, as are all its later ones
until that is empty. They are reported a run at a time, so other accounts do not wait for them.
"""

from collections.abc import Iterable

import numpy as np

from twinbook.engine.records import UNKNOWN, EventKind
from twinbook.engine.structs import Rows
from twinbook.gateway.fix.executions import event_tuples
from twinbook.gateway.fix.executions.busts import Busts
from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.executions.fills import Fills
from twinbook.gateway.fix.executions.following import Follower
from twinbook.gateway.fix.executions.mass_cancels import MassCancels
from twinbook.gateway.fix.executions.order_events import OrderEvents
from twinbook.gateway.fix.executions.publisher import Publisher, Recipients
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.gateway.fix.store import Store
from twinbook.replication.access.keys import KeyRole, Keys

MAX_EVENTS_AT_ONCE = 512  # of one account, beyond those that its own requests allow
MAX_EVENTS_IN_CROWD = 32  # the same, when all accounts together have over CROWD_EVENTS
CROWD_EVENTS = 4096
EVENTS_PER_REQUEST = 4
FEW_RECORDS = 32  # for which numpy would cost more than it saves

_TRADE, _BUSTED = EventKind.TRADE.value, EventKind.BUSTED.value


class Executions:
    """The reader of one partition's events, which hands each that matters to its handler."""

    def __init__(self, cache: OrderCache, store: Store, sessions: SessionTable, keys: Keys) -> None:
        self._cache = cache
        self._sessions = sessions
        self.publisher = Publisher(cache, store, sessions, keys)
        self.follower = Follower(cache, self.publisher)
        self._fills = Fills(cache, store, self.publisher, self.follower)
        self._mass_cancels = MassCancels(cache, store, self.publisher, self.follower)
        self.order_events = OrderEvents(cache, self.publisher, self.follower, self._mass_cancels)
        self._handlers = {
            EventKind.ACCEPTED.value: self.order_events.accepted,
            EventKind.TRADE.value: self._fills.traded,
            EventKind.CANCELLED.value: self.order_events.cancelled,
            EventKind.MODIFIED.value: self.order_events.modified,
            EventKind.CANCEL_REJECTED.value: self.order_events.change_rejected,
            EventKind.MODIFY_REJECTED.value: self.order_events.change_rejected,
            EventKind.REJECTED.value: self.order_events.rejected,
            EventKind.TRIGGERED.value: self.order_events.triggered,
            EventKind.MASS_CANCELLED.value: self._mass_cancels.done,
            EventKind.BUSTED.value: Busts(cache, self.publisher, self.follower).busted,
        }

    @property
    def has_drop_copies(self) -> bool:
        """Whether some session is owed reports of orders that the acceptor has yet to hear of."""
        return self._sessions.has_any(KeyRole.DROP_COPY)

    def take(self, events: Rows, sender: int) -> None:
        """Report the next events, or put them in the backlog. Those of `sender` are answers."""
        self.follower.sender, self.follower.requests = sender, self._cache.unanswered
        if len(events) <= FEW_RECORDS and not self._cache.backlog.accounts:
            self._report(events, self._choose_from_few(events, sender))
            return
        self.publisher.review()
        positions = _reportable(events)
        takers, makers = events["account"][positions], events["maker_account"][positions]
        is_answer = events["sender"][positions] == sender
        is_bust = events["kind"][positions] == _BUSTED
        wanted = self._find_recipients(takers, makers, is_answer, is_bust)
        deferred = self.publisher.recipients.keys() & self._cache.backlog.accounts.keys()
        if len(positions) > MAX_EVENTS_AT_ONCE:
            requests = np.where(is_answer, events["request"][positions], 0)
            deferred.update(_busy_accounts(takers, makers, requests, wanted))
        if deferred:
            self._defer(events, deferred)
            wanted[list(deferred)] = False
        chosen = positions[wanted[takers] | wanted[makers] | is_answer & (takers < 0)]
        self._report(events, _at(events, chosen))

    def take_backlog(self) -> bool:
        """Report a run of the backlog that someone can read. Return whether there was one."""
        cache = self._cache
        if cache.backlog.accounts:
            self.publisher.review()
        for account in cache.backlog.accounts:
            if _can_take_more(recipients := self.publisher.recipients_of(account)):
                break
        else:
            return False
        events = cache.backlog.take(account)
        self.publisher.recipients = {account: recipients}
        requests = self.follower.requests = cache.deferred.get(account, {})
        numbers = set(requests)
        self._report(events, _at(events, _reportable(events)))
        cache.forget_deferred(account, numbers - requests.keys())
        return True

    def _choose_from_few(self, events: Rows, sender: int) -> list[tuple[int, EventTuple]]:
        """Find the recipients of a few events, and return those that matter, with their places."""
        placed = enumerate(event_tuples.read_all(events))
        few = [(position, each) for position, each in placed if each.kind in self._handlers]
        # Only another channel's order can be missed for want of a drop-copy key's first moments.
        self.publisher.review(any(each.sender != sender or each.kind == _TRADE for _, each in few))
        found = self.publisher.recipients = {}
        for _, event in few:
            is_bust = event.kind == _BUSTED
            self._consider(event.account, is_bust or event.sender == sender)
            self._consider(event.maker_account, is_bust)
        return [
            (position, each)
            for position, each in few
            if each.account in found
            or each.maker_account in found
            or (each.sender == sender and each.account < 0)
        ]

    def _consider(self, account: int, may_concern_trader: bool) -> bool:
        """Add an account to the publisher's recipients if its events matter, and tell if so."""
        if not 0 <= account < len(self._cache.instruments.catalog.accounts):
            return False
        recipients = self.publisher.recipients_of(account)
        is_followed = recipients.is_copied or account in self._cache.accounts
        if not (is_followed or (recipients.traders and may_concern_trader)):
            return False
        self.publisher.recipients[account] = recipients
        return True

    def _find_recipients(self, takers: Rows, makers: Rows, is_answer: Rows, is_bust: Rows) -> Rows:
        """Find the recipients of the accounts whose events matter, and mark those accounts."""
        accounts = len(self._cache.instruments.catalog.accounts)
        # Two spare places at the end stand for UNKNOWN and EVERYONE.
        wanted, may_concern_trader = np.zeros((2, accounts + 2), bool)
        wanted[takers] = wanted[makers] = True
        wanted[accounts:] = False
        # Neither an answer nor a bust needs the account to have a live order.
        may_concern_trader[takers[is_answer | is_bust]] = may_concern_trader[makers[is_bust]] = True
        self.publisher.recipients = {}
        for account in np.flatnonzero(wanted).tolist():
            wanted[account] = self._consider(account, may_concern_trader[account])
        return wanted

    def _defer(self, events: Rows, accounts: set[int]) -> None:
        """Put some accounts' events in the backlog, with the requests that they answer."""
        cache, takers, kinds = self._cache, events["account"].copy(), events["kind"]
        # In a text record, those bytes are part of the text.
        makers = np.where((kinds == _TRADE) | (kinds == _BUSTED), events["maker_account"], UNKNOWN)
        ours = events["sender"] == self.follower.sender
        for account in accounts:
            is_taker = takers == account
            del self.publisher.recipients[account]
            cache.backlog.add(account, np.compress(is_taker | (makers == account), events))
            numbers = np.unique(events["request"][is_taker & ours]).tolist()
            requests = ((number, cache.unanswered.get(number)) for number in numbers)
            if own := [number for number, each in requests if each and each.account == account]:
                cache.defer(account, own)

    def _report(self, events: Rows, chosen: Iterable[tuple[int, EventTuple]]) -> None:
        """Report some events, and save what the rest of their last command will need."""
        follower, handlers = self.follower, self._handlers
        follower.events, follower.may_have_fees = events, event_tuples.may_have_fees(events)
        for follower.position, event in chosen:
            if handler := handlers.get(event.kind):
                handler(event)
        self._mass_cancels.save()
        self._fills.save()


def _at(events: Rows, positions: Rows) -> Iterable[tuple[int, EventTuple]]:
    return zip(positions.tolist(), event_tuples.read(events, positions), strict=True)


def _reportable(events: Rows) -> Rows:
    """Return the positions of the events of which FIX may have something to say."""
    kinds = events["kind"].copy()
    return np.flatnonzero((kinds < EventKind.TEXT.value) & (kinds != EventKind.REFILLED.value))


def _busy_accounts(takers: Rows, makers: Rows, requests: Rows, wanted: Rows) -> list[int]:
    """Return the wanted accounts that have too many events. `requests` is 0 where not ours."""
    counts = np.bincount(np.concatenate([takers, makers]) % len(wanted), minlength=len(wanted))
    is_first = np.diff(requests, prepend=0) > 0
    counts -= EVENTS_PER_REQUEST * np.bincount(takers[is_first] % len(wanted), None, len(wanted))
    counts[~wanted] = 0
    limit = MAX_EVENTS_IN_CROWD if counts.sum() > CROWD_EVENTS else MAX_EVENTS_AT_ONCE
    busy: list[int] = np.flatnonzero(counts > limit).tolist()
    return busy


def _can_take_more(recipients: Recipients) -> bool:
    """Reports are made at the pace of the quickest reader. With none, they wait in the store."""
    sessions = (*recipients.traders, *recipients.drop_copies)
    reading = [each for each in sessions if each.output is not None]
    return not reading or any(each.is_flowing for each in reading)
