"""The sessions of one gateway, and the accounts that each trades for or gets copies of."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from twinbook.gateway.fix.session.codec import to_wire
from twinbook.gateway.fix.session.header_checks import LogonRejected
from twinbook.gateway.fix.session.state import Clock, SavedSession, Session
from twinbook.gateway.fix.store import Store
from twinbook.replication.access.keys import KeyRole

COMP_ID = "TWINBOOK"
MAX_SESSIONS = {KeyRole.TRADE: 100, KeyRole.DROP_COPY: 8}  # that belong to one account


@dataclass(slots=True)
class _Entry:
    owner: str  # the account that it belongs to
    role: KeyRole
    accounts: set[str] = field(default_factory=set)
    cancels_on_disconnect: bool = False
    saved: SavedSession | None = None


class SessionTable:
    """A gateway's FIX sessions. Each belongs to an account, and has a role and a SenderCompID.

    A session begins with its first logon, and from then on is owed every report.
    """

    def __init__(self, store: Store, clock: Clock, comp_id: str = COMP_ID) -> None:
        self.version = 0  # it rises whenever `serving` may answer differently
        self.numbered: dict[int, Session] = {}
        self._store = store
        self._clock = clock
        self._comp_id = comp_id
        self._follows_loss = store.follows_loss()
        self._changed: set[Session] = set()
        self._entries: dict[Session, _Entry] = {}
        self._by_owner: defaultdict[tuple[str, KeyRole], dict[str, Session]] = defaultdict(dict)
        self._by_account: defaultdict[tuple[str, KeyRole], list[Session]] = defaultdict(list)
        for number, owner, role, name, cancels, route, *saved in store.sessions():
            session = self._add(number, owner, KeyRole(role), name)
            entry, session.route = self._entries[session], route
            entry.cancels_on_disconnect, entry.saved = bool(cancels), SavedSession(*saved)
            session.restore(entry.saved)
        for number, account in store.session_accounts():
            self._serve(self.numbered[number], account)

    def open(self, owner: str, role: KeyRole, name: str = "") -> Session:
        """Return a session, beginning it if need be. By default it has its account's name."""
        sessions, name = self._by_owner[owner, role], name or owner
        if name not in sessions:
            if len(sessions.keys() - {owner}) >= MAX_SESSIONS[role] and name != owner:
                raise LogonRejected(f"{owner!a} has {len(sessions)} {role} sessions already")
            session = self._add(len(self.numbered), owner, role, name)
            self._store.add_session(session.number, owner, role.value, name)
        return sessions[name]

    def has_any(self, role: KeyRole) -> bool:
        """Tell whether any account has begun a session with a role."""
        return any(each.role is role for each in self._entries.values())

    def owner_of(self, session: Session) -> str:
        """Return the account that a session belongs to."""
        return self._entries[session].owner

    def accounts_of(self, session: Session) -> set[str]:
        """Return the accounts whose reports a session has had, or may have, its owner included."""
        return self._entries[session].accounts

    def serving(self, account: str, role: KeyRole) -> list[Session]:
        """Return the sessions that have an account among their `accounts_of`."""
        return self._by_account.get((account, role), [])

    def add_accounts(self, session: Session, accounts: Iterable[str]) -> None:
        """Add to `accounts_of`, for good."""
        known = self._entries[session].accounts
        for account in accounts:
            if account not in known:
                self._serve(session, account)
                self._store.keep_session_account(session.number, account)

    def keep_route(self, session: Session) -> None:
        """Store the route of a session's Logon, for the reports that are made while it is away."""
        self._store.keep_route(session.number, session.route)

    def cancelling_on_disconnect(self) -> list[Session]:
        """Return the sessions whose orders are to be cancelled when their present logons end."""
        return [session for session, each in self._entries.items() if each.cancels_on_disconnect]

    def set_cancel_on_disconnect(self, session: Session, is_on: bool) -> bool:
        """Put a session in `cancelling_on_disconnect`, or take it out. Return whether it was in."""
        entry = self._entries[session]
        was_on, entry.cancels_on_disconnect = entry.cancels_on_disconnect, is_on
        if is_on != was_on:
            self._store.keep_cancel_on_disconnect(session.number, is_on)
        return was_on

    def save(self) -> list[Session]:
        """Write the sessions that have changed to the store, and return them."""
        changed = list(self._changed)
        for session in changed:
            entry, saved = self._entries[session], session.save()
            if saved != entry.saved:
                entry.saved = saved
                self._store.keep_session(session.number, saved)
        self._changed.clear()
        return changed

    def _add(self, number: int, owner: str, role: KeyRole, name: str) -> Session:
        theirs = to_wire(name)
        session = Session(number, self._comp_id, theirs, self._store, self._clock, self._changed)
        session.follows_loss = self._follows_loss
        if role is KeyRole.DROP_COPY:
            session.mix_versions()
        self.numbered[number] = self._by_owner[owner, role][name] = session
        self._entries[session] = _Entry(owner, role)
        self._serve(session, owner)
        return session

    def _serve(self, session: Session, account: str) -> None:
        entry = self._entries[session]
        entry.accounts.add(account)
        self._by_account[account, entry.role].append(session)
        self.version += 1
