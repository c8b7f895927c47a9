"""Creation and revocation of keys. A key's holder keeps its file, and servers its verifier."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import check_text
from twinbook.journal.disk import disk_errors, sync_folder
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.access.key_file import KeyList, changing_keys
from twinbook.replication.access.keys import (
    MAX_ACCOUNTS,
    OPERATOR,
    VENUE_ROLES,
    Key,
    KeyRole,
    id_of_secret,
)
from twinbook.replication.access.revocations import Revoked
from twinbook.replication.transport.handshake import verifier_of


def write_key(path: Path) -> None:
    """Make a new secret that only its owner can read."""
    with disk_errors("write", path):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(secrets.token_hex(32) + "\n")
            file.flush()
            os.fsync(file.fileno())
        sync_folder(path.parent)


def id_in(path: Path) -> str:
    """Return the id of the key in a file."""
    return id_of_secret(read_key(path))


def read_only_key_file(settings: VenueSettings) -> Path:
    """Return where the console's read-only key is kept. No account's key can have that name."""
    return settings.secrets / "console.read-only"


def create_key_list(settings: VenueSettings) -> None:
    """Make the `keys.json` of a new venue, which has revoked nothing."""
    with changing_keys(settings.keys) as listed:
        listed.lists_all_revoked = True


def add_key(
    settings: VenueSettings,
    account: str,
    role: str = KeyRole.TRADE,
    path: Path | None = None,
    revoked: Revoked = frozenset(),
    more_accounts: Sequence[str] = (),
) -> tuple[Key, Path]:
    """Accept the key in a file, making one if there is none. Return it, and the file.

    If `path` holds a key that is accepted in that role, the key gains the accounts. A key is never
    accepted if it is recorded as revoked, or is among `revoked`.
    """
    if role not in list(KeyRole):
        raise InputError(f"a role is one of {', '.join(KeyRole)}, not {role!r}")
    if (account == OPERATOR and not more_accounts) != (role in VENUE_ROLES):
        raise InputError(
            "an operator's key has no account, nor has a read-only key; any other key needs one"
        )
    try:
        names = [] if role in VENUE_ROLES else [account, *more_accounts]
        accounts = [*dict.fromkeys(check_text(name, "an account") for name in names)] or [OPERATOR]
    except ValueError as error:
        raise InputError(str(error)) from None
    file = path or _default_file(settings, accounts, role)
    with changing_keys(settings.keys) as listed:
        listed.revoke(revoked)
        known = _accepted_in(file, listed)
        if known and path and known.role == role and not set(accounts) <= set(known.accounts):
            key = _with_accounts(known, accounts)
            listed.keys[listed.keys.index(known)] = key
            return key, file
        if known:
            raise InputError(f"the key in {file} is accepted already; give another --file")
        _check_count(accounts)
        if file.exists():
            _vet_existing(file, listed, is_named=path is not None)
        if not file.exists():
            write_key(file)
        key = Key(accounts[0], KeyRole(role), verifier_of(read_key(file)), tuple(accounts[1:]))
        listed.keys.append(key)
    return key, file


def revoke_key(settings: VenueSettings, key_id: str, revoked: Revoked = frozenset()) -> None:
    """Stop accepting a key for good, and record `revoked` too. One operator's key must remain.

    The key may also be one that is only in a file of the secrets folder or of an account.
    """
    with changing_keys(settings.keys, must_exist=True) as listed:
        listed.revoke(revoked)
        key = next((key for key in listed.keys if key.id == key_id), None)
        if not (key or key_id in listed.revoked or key_id in _ids_in_files(settings)):
            raise InputError(f"there is no key {key_id!r}; `twinbook key list` shows them")
        if [each for each in listed.keys if each.role is KeyRole.OPERATOR] == [key]:
            raise InputError(
                "that is the only operator's key; add another first, with"
                " `twinbook key add --role operator --file FILE`"
            )
        listed.revoke(frozenset([key_id]))


def record_revocations(settings: VenueSettings, revoked: Revoked) -> KeyList:
    """Bring `keys.json` up to date with revocations that are known elsewhere, and return it."""
    with changing_keys(settings.keys, must_exist=True) as listed:
        listed.revoke(revoked)
    return listed


def _accepted_in(file: Path, listed: KeyList) -> Key | None:
    key_id = id_in(file) if file.exists() else None
    return next((key for key in listed.keys if key.id == key_id), None)


def _with_accounts(key: Key, more: list[str]) -> Key:
    accounts = [*dict.fromkeys([*key.accounts, *more])]
    _check_count(accounts)
    return replace(key, more_accounts=tuple(accounts[1:]))


def _check_count(accounts: list[str]) -> None:
    if len(accounts) > MAX_ACCOUNTS:
        raise InputError(f"a key has {MAX_ACCOUNTS} accounts at most, not {len(accounts)}")


def _vet_existing(file: Path, listed: KeyList, is_named: bool) -> None:
    """Refuse the key in a file, or set a revoked one aside, unless it may be accepted."""
    key_id = id_in(file)
    if key_id in listed.revoked:
        if is_named:
            raise InputError(
                f"the key in {file} has been revoked; delete the file or give another --file,"
                " and a new key is made"
            )
        with disk_errors("rename", file):
            file.replace(file.with_name(f"{file.name}.{key_id}.revoked"))
    elif not (is_named or listed.lists_all_revoked):
        raise InputError(
            f"the key in {file} may have been revoked, since release 0.1.0 kept no record of that;"
            f" for a new key, run `twinbook key revoke {key_id}` first, or name the file with"
            " --file if its key has never been revoked"
        )


def _ids_in_files(settings: VenueSettings) -> Iterator[str]:
    accounts = [each.key_file for each in settings.accounts if each.key_file]
    files = {*settings.secrets.glob("*"), *accounts}
    for file in files | {each.with_suffix(".drop-copy") for each in accounts}:
        if file.is_file() and file.stem != settings.peer_key_file.stem:
            with suppress(InputError):
                yield id_in(file)


def _default_file(settings: VenueSettings, accounts: list[str], role: str) -> Path:
    account, *others = accounts
    if role == KeyRole.READ_ONLY:
        return read_only_key_file(settings)
    path = settings.account_key_file(account) if account else settings.operator_key_file
    if path is None:
        raise InputError(f"secrets/ cannot hold a key for {account!r}; give --file")
    if others:  # never the first account's own file, whose holder must not gain the others
        return path.with_suffix(".group-drop-copy" if role == KeyRole.DROP_COPY else ".group")
    return path.with_suffix(".drop-copy") if role == KeyRole.DROP_COPY else path
