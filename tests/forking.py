"""Starts `python -m twinbook` by forking a process that has loaded it, which saves a second.

The child has its own files, signals and exit status, but shares the server's hash seed and runs no
`atexit` handler. The demo, the runbook and the walk-throughs start new interpreters.
"""

import ctypes
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import threading
from multiprocessing.connection import Connection, wait

from twinbook.ops.harness.scratch_venue import ScratchVenue

PR_SET_PDEATHSIG = 1

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.preloaded"])
_ONE_THREAD = threading.Lock()  # starting any child may collect the status of another


class Forked:
    """As much of a `Popen` as the tests use, for `python -m MODULE ...` and three open files."""

    def __init__(self, args, stdin, stdout, stderr):
        self.args = args
        streams = [Connection(os.dup(each.fileno())) for each in (stdin, stdout, stderr)]
        arguments = (list(map(str, args)), dict(os.environ), streams)
        self._process = _FORKS.Process(target=_become, args=arguments, daemon=True)
        with _ONE_THREAD:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _ONE_THREAD:
            return self._process.exitcode

    def wait(self, timeout=None):
        if not wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


class ForkedVenue(ScratchVenue):
    def _spawn(self, arguments, log):
        if arguments[0] != sys.executable:
            return super()._spawn(arguments, log)
        with open(os.devnull) as nothing:  # noqa: PTH123
            return Forked(arguments, nothing, log, log)


def _become(args, environment, streams):
    for number, stream in enumerate(streams):
        os.dup2(stream.fileno(), number)
        stream.close()
    # The server ends once nobody else holds its pipe, and each child with the server.
    sys.stdin.close()
    os.closerange(len(streams), os.sysconf("SC_OPEN_MAX"))
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    os.setsid()
    sys.stdin, sys.stdout, sys.stderr = os.fdopen(0), os.fdopen(1, "w"), os.fdopen(2, "w", 1)
    os.environ.clear()
    os.environ.update(environment)
    _, _, module, *sys.argv[1:] = args
    runpy.run_module(module, run_name="__main__")
