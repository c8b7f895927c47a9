"""The ids of revoked keys, and the files that keep them apart from `keys.json`."""

import json
import re
from pathlib import Path
from typing import Any

from twinbook.engine.errors import InputError
from twinbook.journal.disk import write_durably
from twinbook.replication.messages.keys import ID_BYTES, MAX_REVOKED

FORMAT_VERSION = 1
FILE_NAME = "revoked.json"  # in the data folder of a node or a gateway
KEY_ID = re.compile(f"[0-9a-f]{{{2 * ID_BYTES}}}")

Revoked = frozenset[str]


def record_beside(keys_path: Path) -> Path:
    """Return the file in which `twinbook key` keeps its own record of revocations."""
    return keys_path.with_name(f"{keys_path.stem}.{FILE_NAME}")


def checked_ids(ids: Any) -> Revoked:
    """Return the ids that a JSON file lists, or raise ValueError or TypeError."""
    if not isinstance(ids, list) or not all(map(KEY_ID.fullmatch, ids)):
        raise ValueError('"revoked" is not a list of key ids')
    if len(ids) > MAX_REVOKED:
        raise ValueError(f"it lists more than {MAX_REVOKED:,} revoked keys")
    return frozenset(ids)


def read_revoked(path: Path) -> Revoked:
    """Read a record of revocations. A file that is missing holds none."""
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] != FORMAT_VERSION:
            raise ValueError("it is from a newer twinbook")
        return checked_ids(content["revoked"])
    except (FileNotFoundError, NotADirectoryError):
        return Revoked()
    except OSError as error:
        raise InputError(
            f"cannot read the revoked keys in {path}: {error.strerror}; let this user read it"
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"cannot read the revoked keys in {path}: {error!r}; check that this host has the"
            " newest keys.json, and then delete the file"
        ) from None


def write_revoked(path: Path, revoked: Revoked) -> None:
    """Replace a record of revocations."""
    text = json.dumps({"format_version": FORMAT_VERSION, "revoked": sorted(revoked)}, indent=2)
    write_durably(path, text.encode() + b"\n")


def merged(known: Revoked, more: Revoked) -> Revoked:
    """Return the ids of both sets, with as many of `more` as there is space for."""
    return known.union(sorted(more - known)[: MAX_REVOKED - len(known)])


def name_some(ids: Revoked) -> str:
    """Return the first few ids, for a message."""
    first = sorted(ids)[:3]
    return ", ".join(first) + (f" and {len(ids) - len(first)} more" if ids - {*first} else "")
