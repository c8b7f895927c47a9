"""The loader of Cap'n Proto schemas."""

from pathlib import Path
from typing import Any

import capnp

from twinbook.engine.errors import TwinbookError


def load_schema(path: Path) -> Any:
    """Parse a `.capnp` file.

    The parser opens the working folder even for an absolute path, and aborts the process if it
    cannot, so that is tried here first.
    """
    try:
        Path.cwd()
        Path().stat()
    except OSError as error:
        raise TwinbookError(
            f"cannot open the working folder: {error.strerror}; `cd` to another"
        ) from None
    return capnp.load(str(path))
