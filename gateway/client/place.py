"""A client's place in the events of each partition, as one word that it can store."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from twinbook.replication.messages.client import FROM_NOW

_PART = re.compile(r"([\w-]+):(-1|[0-9]{1,18}):((?:[0-9a-f]{2})*)")


class Place(NamedTuple):
    """Just after a command. The hash is empty where it is not known."""

    seq: int = FROM_NOW
    hash: bytes = b""


def format_places(places: Mapping[str, Place]) -> str:
    """Return such as `p1:120:9f0c...,p2:88:`."""
    return ",".join(f"{name}:{seq}:{hash.hex()}" for name, (seq, hash) in places.items())


def parse_places(after: int | str | None, after_hash: bytes, names: Sequence[str]) -> list[Place]:
    """Return where a client is to begin in each partition, or raise ValueError."""
    if isinstance(after, str):
        places = dict(map(_parse_place, after.split(",")))
        if not places.keys() & set(names):
            raise ValueError(f"`after` is a place in {', '.join(places)}, not {', '.join(names)}")
        return [places.get(name, Place(0)) for name in names]  # all of a new partition is unseen
    if (after or 0) < 0:
        raise ValueError("`after` may not be negative")
    if len(names) > 1 and (after or after_hash):
        raise ValueError(
            "each partition numbers its own commands, so `after` must be 0 or a client's `place`"
        )
    return [Place(FROM_NOW if after is None else after, after_hash)] * len(names)


def _parse_place(text: str) -> tuple[str, Place]:
    if not (parts := _PART.fullmatch(text)):
        raise ValueError(f"`after` must be a number or a client's `place`, not {text!r}")
    return parts[1], Place(int(parts[2]), bytes.fromhex(parts[3]))
