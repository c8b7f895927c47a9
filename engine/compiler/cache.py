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
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching
from numba.core.runtime import rtsys

from twinbook import engine

log = logging.getLogger("twinbook.compiler")

ENGINE_FOLDER = Path(engine.__file__).resolve().parent
NOWHERE = Path(os.devnull)  # no file can be found or made below it


def source_key(*folders: Path) -> str:
    """Hash everything that decides what the code in `folders` compiles to."""
    versions = [library.__version__ for library in (numba, llvmlite, np)]
    digest = hashlib.sha256(f"{versions} {numba.config.BOUNDSCHECK}".encode())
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


def _cache_root() -> Path:
    """Return the folder that the environment chooses for all compiled code."""
    if chosen := os.environ.get("TWINBOOK_CACHE"):
        return Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "twinbook"
    except RuntimeError:  # the user has no home folder
        return NOWHERE


@functools.cache
def _cache_folder(source_folder: Path) -> Path:
    """Return the folder for the compiled form of a top-level folder. It may be read-only."""
    others = [] if source_folder == ENGINE_FOLDER else [source_folder]
    return _cache_root() / source_key(ENGINE_FOLDER, *others)


@functools.cache
def _warn_not_kept(cause: str | None) -> None:
    root = _cache_root()
    why = "this user has no home folder" if root == NOWHERE else f"{root}: {cause}"
    log.warning("cannot keep compiled code (%s); set TWINBOOK_CACHE to a writable folder", why)


@functools.cache
def _announce_compiling() -> None:
    """Say so once. A program that has not set up logging shows only warnings."""
    level = logging.INFO if log.isEnabledFor(logging.INFO) else logging.WARNING
    log.log(level, "compiling twinbook for this machine: up to a minute, on the first start only")


class _Locator(caching.UserWideCacheLocator):  # type: ignore[misc]
    """The finder of a function's cache folder, which is named after the source."""

    def get_cache_path(self) -> str:
        return str(_cache_folder(_top_level_folder(Path(self._py_file).resolve())))

    def get_source_stamp(self) -> str:
        return "the folder's name is the stamp"

    def ensure_cache_path(self) -> None:
        """Accept any folder. numba would refuse to compile without one that it can write."""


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
            found = self._load_overload(signature, context) if self._is_saved() else None
        except Exception as error:
            log.warning("discarding damaged compiled code in %s: %r", self.cache_path, error)
            with suppress(OSError):
                self.flush()
            found = None
        if found is None:
            _announce_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save compiled code; failing to costs only time."""
        try:
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_not_kept(error.strerror)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Let one process compile while others wait for its result, if the folder is writable."""
        if not self._is_saved():
            _announce_compiling()  # also if it only waits for another
        folder = Path(self.cache_path)
        with ExitStack() as held:
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                lock = held.enter_context((folder / f"{self._stem}.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _is_saved(self) -> bool:
        return os.access(Path(self.cache_path, f"{self._stem}.nbi"), os.R_OK)
