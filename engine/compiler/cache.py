"""The cache that keeps compiled code between runs.

numba's own cache notices a change to a function's file but not to the files of the functions that
it calls, and would go on running old matching rules. This cache is keyed on all of `engine/` and
on the whole top-level folder of the function. Compiled code may therefore use no other folder.
"""

import fcntl
import functools
import hashlib
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.runtime import rtsys

from twinbook import engine

log = logging.getLogger("twinbook.compiler")

ENGINE_FOLDER = Path(engine.__file__).resolve().parent


def source_key(*folders: Path) -> str:
    """Hash everything that decides what the code in `folders` compiles to."""
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for folder in folders:
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:24]


def _top_level_folder(source_file: Path) -> Path:
    """Return the outermost package around a file, short of `twinbook` itself."""
    folder = source_file.parent
    while folder.parent != ENGINE_FOLDER.parent and (folder.parent / "__init__.py").exists():
        folder = folder.parent
    return folder


@functools.cache
def _cache_folder(source_folder: Path) -> Path:
    """Return a writable folder for the compiled form of a top-level folder."""
    others = [] if source_folder == ENGINE_FOLDER else [source_folder]
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "twinbook"
    folder = Path(os.environ.get("TWINBOOK_CACHE") or default) / source_key(ENGINE_FOLDER, *others)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        log.warning(
            "cannot keep compiled code (%s); set TWINBOOK_CACHE to a writable folder", error
        )
        return Path(_scratch_folder().name)
    return folder


@functools.cache
def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="twinbook-")


@functools.cache
def _announce_compiling() -> None:
    log.info("compiling for this machine: up to a minute, on the first start only")


class _Locator(caching.UserWideCacheLocator):  # type: ignore[misc]
    """The finder of a function's cache folder, which is named after the source."""

    def get_cache_path(self) -> str:
        return str(_cache_folder(_top_level_folder(Path(self._py_file).resolve())))

    def get_source_stamp(self) -> str:
        return "the folder's name is the stamp"


class _Files(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class SourceKeyedCache(caching.FunctionCache):  # type: ignore[misc]
    """The cache of one entry point for one signature, so that both books can compile at once."""

    _impl_class = _Files

    def __init__(self, function: Any, signature: Any) -> None:
        super().__init__(function)
        variant = hashlib.sha256(str(signature).encode()).hexdigest()[:8]
        self._stem = f"{self._impl.filename_base}.{variant}"
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._stem, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load compiled code; a damaged file is a miss.

        Loading needs numba's runtime, but not its compiler, which takes far longer to set up.
        """
        rtsys.initialize(context)
        try:
            found = self._load_overload(signature, context)
        except Exception as error:
            log.warning("discarding damaged compiled code in %s: %r", self.cache_path, error)
            self.flush()
            found = None
        if found is None:
            _announce_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save compiled code; failing to costs only time."""
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            log.warning("cannot keep compiled code in %s: %s", self.cache_path, error)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Let one process compile while others wait for its result."""
        with (Path(self.cache_path) / f"{self._stem}.lock").open("a") as lock:
            if not Path(self.cache_path, f"{self._stem}.nbi").exists():
                _announce_compiling()  # also if it only waits for another
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
