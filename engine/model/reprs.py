"""The short `repr` of records whose fields are mostly empty, and of long lists of names."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

MAX_SHOWN_NAMES = 5


def record_repr(record: Any) -> str:
    """Show a dataclass without the fields that are None or False."""
    values = ((field.name, getattr(record, field.name)) for field in fields(record))
    shown = (f"{name}={each!r}" for name, each in values if each is not None and each is not False)
    return f"{type(record).__name__}({', '.join(shown)})"


def names_repr(names: Sequence[str]) -> str:
    """Show the first few of some names, and how many more there are."""
    shown, more = [repr(name) for name in names[:MAX_SHOWN_NAMES]], len(names) - MAX_SHOWN_NAMES
    return f"[{', '.join(shown + [f'and {more:,} more'] * (more > 0))}]"
