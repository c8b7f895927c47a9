"""A trading session that is logged on, and the accounts for which its key lets it trade."""

import hashlib
from collections.abc import Sequence

from twinbook.engine.records import TEXT_BYTES
from twinbook.gateway.fix.orders.order_terms import Fields
from twinbook.gateway.fix.session.codec import to_wire
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Session
from twinbook.gateway.fix.session.tags import Tag


class Trader:
    """A session and its key's accounts. The session belongs to the first of them."""

    def __init__(self, session: Session, accounts: Sequence[str]) -> None:
        self.session = session
        self.accounts = {to_wire(name): name for name in accounts}
        self.default = self.accounts.get(session.theirs, accounts[0])
        """The account of a request that names none."""
        self._own = accounts[0] if to_wire(accounts[0]) == session.theirs else None

    def account_in(self, fields: Fields) -> str:
        """Return the account that a request is for, or raise RequestRejected."""
        if Tag.ACCOUNT not in fields:
            return self.default
        if (name := self.accounts.get(fields[Tag.ACCOUNT])) is None:
            raise RequestRejected("unknown_account", "the session's key does not allow it")
        return name

    def shown_account(self, fields: Fields) -> str:
        """Return the Account of an answer to a request that has no order, allowed or not."""
        return fields.get(Tag.ACCOUNT) or to_wire(self.default)

    def id_prefix(self, account: str) -> str:
        """Return what sets the session's orders apart from those of an account's other sessions."""
        return "" if account == self._own else f"{self.session.theirs}:"


def order_id(prefix: str, cl_ord_id: str) -> str:
    """Return an order's id at the venue. One that would be too long is replaced by its hash."""
    whole = prefix + cl_ord_id
    if len(whole) <= TEXT_BYTES:
        return whole
    return hashlib.sha256(whole.encode("latin-1")).hexdigest()
