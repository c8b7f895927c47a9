"""Values as cells of PostgreSQL's COPY text format."""

import functools
from datetime import UTC, datetime, timedelta

NULL = r"\N"
NO_TIME = f"{NULL}\t{NULL}"

_EPOCH = datetime.fromtimestamp(0, UTC)
_ESCAPES = str.maketrans({"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r", "\0": "\ufffd"})


def text_cell(text: str) -> str:
    """Return any text as a cell. PostgreSQL cannot store a NUL, which becomes U+FFFD."""
    return text if text.isprintable() and "\\" not in text else text.translate(_ESCAPES)


def padded_cell(data: bytes) -> str:
    """Return the text of a text record as a cell. What is not UTF-8 becomes U+FFFD."""
    return text_cell(data.rstrip(b"\0").decode(errors="replace"))


def timestamp(time_ns: int) -> datetime:
    """Return a time rounded down to the microsecond, which is all that PostgreSQL keeps."""
    return _EPOCH + timedelta(microseconds=time_ns // 1000)


@functools.lru_cache(maxsize=4096)
def time_cells(time_ns: int) -> str:
    """Return a time as two cells: a timestamp, and nanoseconds since 1970."""
    return f"{timestamp(time_ns)}\t{time_ns}"
