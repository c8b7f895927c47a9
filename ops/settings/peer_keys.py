"""The secret that the nodes prove to each other, and the two steps that change it."""

import logging
import secrets
from collections.abc import Mapping
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.journal.disk import disk_errors, sync_folder
from twinbook.ops.settings.key_files import id_in, write_key
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.access.key_file import changing_keys
from twinbook.replication.access.keys import Keys, id_of_secret
from twinbook.replication.messages.keys import KnownKeys
from twinbook.replication.telemetry.timeline import RepeatFilter

log = logging.getLogger("twinbook.keys")

WAY_OUT = "copy secrets/peer.key from the other host, or begin a change: `twinbook key roll-peer`"


def next_peer_key_file(settings: VenueSettings) -> Path:
    """Return the file that holds the new secret while it is being changed."""
    return settings.secrets / "peer.next"


class PeerKeys:
    """The secrets that a node offers to its peer and accepts from it. Each call reads the files."""

    def __init__(self, settings: VenueSettings, keys: Keys) -> None:
        self._path, self._next_path = settings.peer_key_file, next_peer_key_file(settings)
        self._keys = keys
        self._current = read_key(self._path)
        self._repeats = RepeatFilter()

    def __call__(self) -> list[str]:
        """Return one secret, or two during a change. If all are revoked, nobody knows the one."""
        found = []
        try:  # in this order, since a change ends by moving the first file onto the second
            if self._next_path.exists():
                found.append(read_key(self._next_path))
        except (InputError, OSError) as error:
            self._log_once(InputError(f"{error}; going on without a new peer secret"))
        try:
            self._current = read_key(self._path)
        except InputError as error:
            self._log_once(InputError(f"{error}; going on with the peer secret as last read"))
        usable = [
            each for each in (self._current, *found) if id_of_secret(each) not in self._keys.revoked
        ]
        if not usable:
            self._log_once(InputError(f"the peer secret in {self._path} is revoked; {WAY_OUT}"))
        return usable or [secrets.token_hex(32)]

    def _log_once(self, error: InputError) -> None:
        if self._repeats.is_new(error):
            log.error("%s", error)


def begin_peer_roll(settings: VenueSettings) -> Path:
    """Make the next secret unless there is one, and return its file."""
    path = next_peer_key_file(settings)
    with changing_keys(settings.keys, must_exist=True) as listed:
        if path.exists() and id_in(path) in listed.revoked:
            with disk_errors("delete", path):
                path.unlink()
        if not path.exists():
            write_key(path)
    return path


def finish_peer_roll(settings: VenueSettings, nodes: Mapping[str, KnownKeys]) -> None:
    """Revoke the old secret and put the next in its place, if each of `nodes` has the next."""
    old_path, path = settings.peer_key_file, next_peer_key_file(settings)
    with changing_keys(settings.keys, must_exist=True) as listed:
        if not path.exists() or (new_id := id_in(path)) in listed.revoked:
            raise InputError(
                f"there is no new secret in {path}; copy it from the host where the change began,"
                " or begin one with `twinbook key roll-peer`"
            )
        for name, known in nodes.items():
            if settings.peer_of(name) and new_id not in known.peer_key_ids:
                raise InputError(f"{name} lacks the new secret; copy {path} to its host first")
        if old_path.exists():
            listed.revoke(frozenset({id_in(old_path)} - {new_id}))
    with disk_errors("write", old_path):
        path.replace(old_path)
        sync_folder(old_path.parent)
