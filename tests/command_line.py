"""Runs the `twinbook` command and checks its exit status, for which None stands for any."""

import csv
import io
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import NamedTuple

import typer

from tests.forking import Forked
from twinbook.cli.main import app
from twinbook.engine.errors import InputError, TwinbookError

TWINBOOK = [sys.executable, "-m", "twinbook"]
COMMAND = typer.main.get_command(app)


class Ran(NamedTuple):
    status: int
    stdout: str
    stderr: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.stdout)))

    def cells(self, columns):
        """Return the named cells of each CSV row, with a space between those that are not empty."""
        return [" ".join(filter(None, map(row.get, columns.split()))) for row in self.rows]


def run(*arguments, status=0, input=""):
    """Run it in a process of its own."""
    with ExitStack() as cleanup:
        files = [
            cleanup.enter_context(tempfile.TemporaryFile("w+", encoding="utf-8")) for _ in range(3)
        ]
        stdin, stdout, stderr = files
        stdin.write(input)
        stdin.seek(0)
        process = Forked([*TWINBOOK, *arguments], *files)
        cleanup.callback(process.send_signal, signal.SIGKILL)
        code = process.wait()
        stdout.seek(0)
        stderr.seek(0)
        return _checked(Ran(code, stdout.read(), stderr.read()), status)


def run_afresh(*arguments, status=0, **options):
    """Run it in a new interpreter, which may have other code or another hash seed."""
    command = [*TWINBOOK, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    return _checked(Ran(done.returncode, done.stdout, done.stderr), status)


def run_here(*arguments, status=0):
    """Run it in this process, where a test's patches hold."""
    stdout, stderr = io.TextIOWrapper(io.BytesIO(), write_through=True), io.StringIO()
    try:
        with redirect_stdout(stdout), redirect_stderr(stderr):
            COMMAND.main(list(map(str, arguments)), "twinbook")
    except SystemExit as exit:
        code = exit.code
    except TwinbookError as error:
        code = 2 if isinstance(error, InputError) else 1
        stderr.write(str(error))
    return _checked(Ran(code, stdout.buffer.getvalue().decode(), stderr.getvalue()), status)


def _checked(ran, status):
    assert status in (None, ran.status) and "Traceback" not in ran.stderr, ran.stderr
    return ran
