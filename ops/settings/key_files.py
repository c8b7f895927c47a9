"""Creation and revocation of keys. A key's holder keeps its file, and servers its verifier."""

import os
import secrets
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import check_text
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.access.keys import OPERATOR, Key, KeyRole, change_keys
from twinbook.replication.transport.handshake import verifier_of


def write_key(path: Path) -> None:
    """Make a new secret that only its owner can read."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(secrets.token_hex(32) + "\n")
        file.flush()
        os.fsync(file.fileno())


def add_key(
    settings: VenueSettings, account: str, role: str = KeyRole.TRADE, path: Path | None = None
) -> tuple[Key, Path]:
    """Accept the key in a file, making one if there is none. Return it, and the file."""
    if role not in list(KeyRole):
        raise InputError(f"a role is one of {', '.join(KeyRole)}, not {role!r}")
    if (account == OPERATOR) != (role == KeyRole.OPERATOR):
        raise InputError("an operator's key has no account, and any other key needs one")
    try:
        path = path or _default_file(settings, account and check_text(account, "an account"), role)
    except ValueError as error:
        raise InputError(str(error)) from None
    if not path.exists():
        write_key(path)
    key = Key(account, KeyRole(role), verifier_of(read_key(path)))

    def add(keys: list[Key]) -> list[Key]:
        if any(each.verifier == key.verifier for each in keys):
            raise InputError(f"the key in {path} is accepted already; give another --file")
        return [*keys, key]

    change_keys(settings.keys, add)
    return key, path


def revoke_key(settings: VenueSettings, key_id: str) -> None:
    """Stop accepting a key. The last operator's key cannot be revoked."""

    def revoke(keys: list[Key]) -> list[Key]:
        kept = [key for key in keys if key.id != key_id]
        if len(kept) == len(keys):
            raise InputError(f"there is no key {key_id!r}; `twinbook key list` shows them")
        if not any(key.role is KeyRole.OPERATOR for key in kept):
            raise InputError("that is the only operator's key; add another first")
        return kept

    change_keys(settings.keys, revoke)


def _default_file(settings: VenueSettings, account: str, role: str) -> Path:
    path = settings.account_key_file(account) if account else settings.operator_key_file
    if path is None:
        raise InputError(f"secrets/ cannot hold a key for {account!r}; give --file")
    return path.with_suffix(".drop-copy") if role == KeyRole.DROP_COPY else path
