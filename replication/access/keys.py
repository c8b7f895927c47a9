"""The keys that nodes and gateways accept. They hold verifiers only, never the keys themselves."""

import fcntl
import hashlib
import hmac
import json
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from twinbook.engine.errors import InputError
from twinbook.journal.disk import write_durably
from twinbook.replication.transport.handshake import verifier_of

log = logging.getLogger("twinbook.gateway")

FORMAT_VERSION = 1
OPERATOR = ""  # the account of an operator's key
REREAD_S = 0.25


class KeyRole(StrEnum):
    TRADE = "trade"
    DROP_COPY = "drop-copy"  # sees an account's events, and cannot trade
    OPERATOR = "operator"


class Key(NamedTuple):
    """A key as a node knows it: the account, the role and the verifier."""

    account: str
    role: KeyRole
    verifier: bytes

    @property
    def id(self) -> str:
        """A name for the key that is safe to show."""
        return hashlib.sha256(self.verifier).hexdigest()[:12]


class Keys:
    """A set of keys. Every comparison with a secret takes constant time."""

    def __init__(self, keys: Iterable[Key] = ()) -> None:
        self.version = 0  # it rises whenever the keys change
        self._replace(keys)

    def refresh(self) -> None:
        """Notice keys that have been added or revoked. It is cheap enough to call at every turn."""

    def of(self, account: str) -> list[Key]:
        """Return an account's keys."""
        self.refresh()
        return self._by_account.get(account, [])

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
        for key in self._by_verifier.values():
            self._by_account[key.account].append(key)


class KeyFile(Keys):
    """The keys in a file, which is read again when it changes."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stamp = self._read_stamp()
        self._looked_at = time.monotonic()
        super().__init__(read_keys(path))

    def of(self, account: str) -> list[Key]:
        """Return an account's keys, including any added a moment ago."""
        self._reread_if_changed()
        return super().of(account)

    def find(self, secret: str) -> Key | None:
        """Return a bearer's key, which may have been added a moment ago."""
        if super().find(secret) is None:
            self._reread_if_changed()
        return super().find(secret)

    def refresh(self) -> None:
        """Look at the file, at most a few times a second."""
        if time.monotonic() - self._looked_at > REREAD_S:
            self._reread_if_changed()

    def _reread_if_changed(self) -> None:
        self._looked_at = time.monotonic()
        if (stamp := self._read_stamp()) != self._stamp:
            self._stamp = stamp
            try:
                self._replace(read_keys(self._path))
            except InputError as error:
                log.error("%s; going on with the keys as they were", error)

    def _read_stamp(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_mtime_ns, status.st_size


def read_keys(path: Path) -> list[Key]:
    """Read a file of keys."""
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] != FORMAT_VERSION:
            raise ValueError("it is from a newer twinbook")
        return [
            Key(str(each["account"]), KeyRole(each["role"]), bytes.fromhex(each["verifier"]))
            for each in content["keys"]
        ]
    except OSError as error:
        raise InputError(f"cannot read the keys in {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read the keys in {path}: {error!r}") from None


def change_keys(path: Path, change: Callable[[list[Key]], list[Key]]) -> None:
    """Rewrite a file of keys, or make one; one writer at a time."""
    with path.with_name(f".{path.name}.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        keys = change(read_keys(path) if path.exists() else [])
        rows = [{**key._asdict(), "verifier": key.verifier.hex()} for key in keys]
        text = json.dumps({"format_version": FORMAT_VERSION, "keys": rows}, indent=2)
        write_durably(path, text.encode() + b"\n")
