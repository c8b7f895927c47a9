"""`keys.json`: its format, its writer, and the keys of a process that follows it."""

import fcntl
import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twinbook.engine.errors import InputError
from twinbook.journal.disk import DiskError, disk_errors, write_durably
from twinbook.replication.access import revocations
from twinbook.replication.access.keys import Key, KeyRole, Keys
from twinbook.replication.access.revocations import Revoked, merged, read_revoked, record_beside
from twinbook.replication.telemetry.timeline import RepeatFilter, log_fields

log = logging.getLogger("twinbook.keys")

FORMAT_VERSION = 1
READ_ONLY_KEYS = "read_only_keys"  # listed apart, since 0.1.0 refuses a role that it does not know
MORE_ACCOUNTS = "more_accounts"  # 0.1.0 ignores it, and so allows only the first
REREAD_S = 0.25
SYNC = "copy the newest keys.json to this host, or run `twinbook key sync` here"


@dataclass
class KeyList:
    """The content of `keys.json`."""

    keys: list[Key]
    revoked: Revoked = frozenset()
    lists_all_revoked: bool = False  # release 0.1.0 lists none, and drops both fields

    def revoke(self, ids: Revoked) -> None:
        """Take keys out of the list, and record their ids."""
        self.keys = [key for key in self.keys if key.id not in ids]
        self.revoked = merged(self.revoked, ids)
        self.lists_all_revoked &= ids <= self.revoked


class KeyFile(Keys):
    """The keys in a file, which is read again when it changes, less all that were ever revoked."""

    def __init__(self, path: Path, data_folder: Path) -> None:
        """The process's `data_folder` keeps every revocation that it has seen."""
        super().__init__()
        self._path = path
        self._record = data_folder / revocations.FILE_NAME
        self._read_errors, self._write_errors = RepeatFilter(), RepeatFilter()
        self._looked_at = time.monotonic()
        self._stamp = self._read_stamp()
        self.revoked = self._saved = read_revoked(self._record)
        self._listed = read_key_list(path)
        self._apply(self._listed.revoked | read_revoked(record_beside(path)))

    def of(self, account: str) -> list[Key]:
        """Return an account's keys, including any added a moment ago."""
        self.reread()
        return super().of(account)

    def find(self, secret: str) -> Key | None:
        """Return a bearer's key, which may have been added a moment ago."""
        if super().find(secret) is None:
            self.reread()
        return super().find(secret)

    def refresh(self) -> None:
        """Look at the file, at most a few times a second."""
        if time.monotonic() - self._looked_at > REREAD_S:
            self.reread()
            self._save()

    def learn(self, revoked: Revoked) -> None:
        """Refuse for good the keys that a node knows to be revoked."""
        if not revoked <= self.revoked:
            self.reread()
            self._apply(revoked)

    def reread(self) -> None:
        """Read the file again if it has changed."""
        self._looked_at = time.monotonic()
        if (stamp := self._read_stamp()) == self._stamp:
            return
        self._stamp, revoked = stamp, Revoked()
        try:
            self._listed = read_key_list(self._path)
            revoked = read_revoked(record_beside(self._path))
            self._read_errors = RepeatFilter()
        except InputError as error:
            if self._read_errors.is_new(error):
                log.error("%s; going on with the keys as last read", error)
        self._apply(self._listed.revoked | revoked)

    def _apply(self, revoked: Revoked) -> None:
        self.revoked = merged(self.revoked, revoked)
        listed = {key.id: key for key in self._listed.keys}
        refused = (self.revoked | revoked).intersection(listed)
        self._replace(key for key_id, key in listed.items() if key_id not in refused)
        self._save()
        if refused:
            log.warning(
                "%s is out of date: refusing %s, which it lists, as revoked; %s",
                self._path,
                revocations.name_some(refused),
                SYNC,
                extra=log_fields("old_keys"),
            )

    def _save(self) -> None:
        if len(self._saved) == len(self.revoked):
            return
        try:
            revocations.write_revoked(self._record, self.revoked)
            self._saved = self.revoked
        except DiskError as error:
            if self._write_errors.is_new(error):
                log.error("%s; the revoked keys are refused, and the write is tried again", error)

    def _read_stamp(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size


def read_key_list(path: Path) -> KeyList:
    """Read `keys.json`."""
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] != FORMAT_VERSION:
            raise InputError(f"cannot read the keys in {path}: it is from a newer twinbook")
        keys = [_key(row) for row in [*content["keys"], *content.get(READ_ONLY_KEYS, [])]]
        revoked = revocations.checked_ids(content.get("revoked", []))
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = error.strerror if isinstance(error, OSError) else repr(error)
        raise InputError(
            f"cannot read the keys in {path}: {cause}; copy the file from another host or a backup,"
            " and let this user read it"
        ) from None
    return KeyList(keys, revoked, content.get("lists_all_revoked") is True)


def read_keys(path: Path) -> list[Key]:
    """Return the keys in `keys.json`, less those that `twinbook key` has revoked on this host."""
    listed = read_key_list(path)
    listed.revoke(listed.revoked | read_revoked(record_beside(path)))
    return listed.keys


@contextmanager
def changing_keys(path: Path, must_exist: bool = False) -> Iterator[KeyList]:
    """Rewrite `keys.json`, or make it, unless the block raises. Writers take turns."""
    lock_path, record = path.with_name(f".{path.name}.lock"), record_beside(path)
    with disk_errors("open", lock_path):
        lock = lock_path.open("a")
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        listed = read_key_list(path) if must_exist or path.exists() else KeyList([])
        recorded = read_revoked(record)
        listed.revoke(listed.revoked | recorded)
        yield listed
        if listed.revoked != recorded:
            revocations.write_revoked(record, listed.revoked)
        content = {
            "format_version": FORMAT_VERSION,
            "keys": [_row(key) for key in listed.keys if key.role != KeyRole.READ_ONLY],
            READ_ONLY_KEYS: [_row(key) for key in listed.keys if key.role == KeyRole.READ_ONLY],
            "revoked": sorted(listed.revoked),
            "lists_all_revoked": listed.lists_all_revoked,
        }
        write_durably(path, json.dumps(content, indent=2).encode() + b"\n")


def _key(row: dict[str, Any]) -> Key:
    key = str(row["account"]), KeyRole(row["role"]), bytes.fromhex(row["verifier"])
    more = row.get(MORE_ACCOUNTS, [])
    if not isinstance(more, list):
        raise TypeError(f"{MORE_ACCOUNTS} must be a list")
    return Key(*key, tuple(map(str, more)))


def _row(key: Key) -> dict[str, object]:
    row: dict[str, object] = {
        "account": key.account,
        "role": key.role,
        "verifier": key.verifier.hex(),
    }
    return row | {MORE_ACCOUNTS: key.more_accounts} if key.more_accounts else row
