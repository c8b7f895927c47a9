"""Child processes that end with their parent, and tuning of this process's limits and memory."""

import ctypes
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def spawn(command: Sequence[str | os.PathLike[str]], **options: Any) -> subprocess.Popen[bytes]:
    """Start a child, out of reach of the terminal's Ctrl-C. It ends with the calling thread."""
    parent = os.getpid()

    def tie_to_parent() -> None:
        if _prctl:
            _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)

    options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.Popen(command, preexec_fn=tie_to_parent, start_new_session=True, **options)


def kill(process: subprocess.Popen[bytes]) -> None:
    """Kill a spawned child, with any children of its own, and wait for it."""
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def allow_many_files() -> int:
    """Raise this process's limit on open files as far as it may go, and return the limit."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # some systems promise more than they give
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit


def keep_freed_memory() -> None:
    """Have glibc reuse large buffers. It would return each to the system, to be faulted in anew."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**23)
        mallopt(_M_TRIM_THRESHOLD, 2**26)


def return_freed_memory() -> None:
    """Give back what glibc holds unused, or each thread's heap would stay at its largest ever."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
