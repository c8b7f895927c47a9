"""The sessions of one gateway: for each account, one that trades and one that gets copies."""

from twinbook.gateway.fix.session.codec import to_wire
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.store import Store
from twinbook.replication.access.keys import KeyRole

COMP_ID = "TWINBOOK"


class SessionTable:
    """A gateway's FIX sessions, by account and role.

    A session begins with its first logon, and from then on is owed every report.
    """

    def __init__(self, store: Store, clock: Clock, comp_id: str = COMP_ID) -> None:
        self._store = store
        self._clock = clock
        self._comp_id = comp_id
        self._follows_loss = store.follows_loss()
        self._changed: set[Session] = set()
        self._sessions: dict[tuple[str, str], Session] = {}
        self._numbered: dict[int, Session] = {}
        self._owners: dict[Session, tuple[str, str]] = {}
        for number, account, role, next_in, next_out in store.sessions():
            session = self._add(number, account, role)
            session.next_in, session.next_out = next_in, next_out

    def find(self, account: str, role: KeyRole) -> Session | None:
        """Return a session if it has begun."""
        return self._sessions.get((account, role))

    def has_any(self, role: KeyRole) -> bool:
        """Tell whether any account has begun a session with a role."""
        return any(each == role for _, each in self._sessions)

    def numbered(self, number: int) -> Session:
        """Return a session by its number."""
        return self._numbered[number]

    def open(self, account: str, role: KeyRole) -> Session:
        """Return a session, beginning it if need be."""
        session = self.find(account, role)
        if session is None:
            session = self._add(len(self._sessions), account, role.value)
            self._changed.add(session)
        return session

    def save(self) -> list[Session]:
        """Write the sessions that have changed to the store, and return them."""
        changed = list(self._changed)
        self._changed.clear()
        for each in changed:
            each.store_messages()
            self._store.keep_session(
                (each.number, *self._owners[each], each.next_in, each.next_out)
            )
        return changed

    def _add(self, number: int, account: str, role: str) -> Session:
        theirs = to_wire(account)
        session = Session(number, self._comp_id, theirs, self._store, self._clock, self._changed)
        session.follows_loss = self._follows_loss
        self._sessions[account, role] = session
        self._numbered[number] = session
        self._owners[session] = (account, role)
        return session
