"""The keys that nodes and gateways accept. They hold verifiers only, never the keys themselves."""

import hashlib
import hmac
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum

from twinbook.replication.messages.keys import ID_BYTES
from twinbook.replication.transport.handshake import verifier_of

OPERATOR = ""  # the account of an operator's key, and of a read-only key
MAX_ACCOUNTS = 1000  # of one key


class KeyRole(StrEnum):
    TRADE = "trade"
    DROP_COPY = "drop-copy"  # sees an account's events, and cannot trade
    OPERATOR = "operator"
    READ_ONLY = "read-only"  # sees the whole venue, and changes nothing


VENUE_ROLES = (KeyRole.OPERATOR, KeyRole.READ_ONLY)  # whose keys belong to no account


@dataclass(frozen=True, slots=True)
class Key:
    """A key as a node knows it: the account, the role and the verifier.

    Only gateways heed `more_accounts`. A key that gains one is the same key, and stays connected.
    """

    account: str
    role: KeyRole
    verifier: bytes
    more_accounts: tuple[str, ...] = field(default=(), compare=False)

    @property
    def accounts(self) -> tuple[str, ...]:
        """All the accounts that the key allows at a gateway, with its own first."""
        return self.account, *self.more_accounts

    @property
    def id(self) -> str:
        """A name for the key that is safe to show."""
        return _id_of(self.verifier)


class Keys:
    """A set of keys. Every comparison with a secret takes constant time."""

    def __init__(self, keys: Iterable[Key] = ()) -> None:
        self.version = 0  # it rises whenever the keys change
        self.revoked: frozenset[str] = frozenset()  # ids; the set only grows
        self._replace(keys)

    def refresh(self) -> None:
        """Notice keys that have been added or revoked. It is cheap enough to call at every turn."""

    def reread(self) -> None:
        """Like `refresh`, for a change that was made a moment ago. It costs a look at the disk."""

    def of(self, account: str) -> list[Key]:
        """Return an account's keys."""
        self.refresh()
        return self._by_account.get(account, [])

    def allowing(self, account: str) -> list[Key]:
        """Return the keys that have an account among their `accounts`, as they were last read."""
        return self._by_any_account.get(account, [])

    def check(self, account: str, secret: str) -> Key | None:
        """Return the key that an account has presented, if it is one of its own."""
        verifier = verifier_of(secret)
        return next(
            (k for k in self.of(account) if hmac.compare_digest(k.verifier, verifier)), None
        )

    def find(self, secret: str) -> Key | None:
        """Return the key of a bearer who names no account. The look-up sees only a hash."""
        self.refresh()
        return self._by_verifier.get(verifier_of(secret))

    def by_verifier(self, verifier: bytes) -> Key | None:
        """Return the key with a verifier, among the keys as they were last read."""
        return self._by_verifier.get(verifier)

    def is_current(self, key: Key) -> bool:
        """Tell whether a key that was accepted has not been revoked since."""
        self.refresh()
        return self._by_verifier.get(key.verifier) == key

    def _replace(self, keys: Iterable[Key]) -> None:
        self.version += 1
        self._by_verifier = {key.verifier: key for key in keys}
        self._by_account: dict[str, list[Key]] = defaultdict(list)
        self._by_any_account: dict[str, list[Key]] = defaultdict(list)
        for key in self._by_verifier.values():
            self._by_account[key.account].append(key)
            for account in key.accounts:
                self._by_any_account[account].append(key)


def id_of_secret(secret: str) -> str:
    """Return the id that a key with this secret has, whatever its account and role."""
    return _id_of(verifier_of(secret))


def _id_of(verifier: bytes) -> str:
    return hashlib.sha256(verifier).digest()[:ID_BYTES].hex()
