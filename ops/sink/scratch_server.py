"""A throwaway PostgreSQL server on a Unix socket, for the sink's tests and its benchmark."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import psutil
import psycopg

from twinbook.engine.errors import TwinbookError
from twinbook.ops.harness.scratch_venue import wait_for
from twinbook.ops.host import processes


def find_programs() -> Path | None:
    """Return the folder of the server's programs, which Debian keeps off the PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=""
    )
    return Path(found).resolve().parent if found else None


class ScratchServer:
    """A server in a temporary folder, which runs inside its `with` block.

    It trusts the user `postgres`, and asks any other for a password.
    """

    def __init__(self) -> None:
        if not (programs := find_programs()):
            raise TwinbookError("PostgreSQL is not installed")
        self._programs = programs
        self.folder = Path(tempfile.mkdtemp(prefix="twinbook-postgres-"))
        self._data = self.folder / "data"
        self._options: dict[str, Any] = {"cwd": self.folder}
        if os.getuid() == 0:  # the server refuses to run as root
            shutil.chown(self.folder, "postgres")
            self._options["user"] = "postgres"
        self._databases = 0

    def __enter__(self) -> Self:
        initdb = [f"{self._programs}/initdb", "-NUpostgres", "-EUTF8", "--locale=C", "data"]
        subprocess.run(initdb, check=True, capture_output=True, **self._options)
        rules = "local all postgres trust\nlocal all all scram-sha-256\n"
        (self._data / "pg_hba.conf").write_text(rules)
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()
        shutil.rmtree(self.folder)

    def url(self, database: str = "postgres", user: str = "postgres") -> str:
        """Return the URL of a database."""
        return f"postgresql://{user}@/{database}?host={quote(str(self.folder))}"

    def new_database(self, options: str = "") -> str:
        """Create an empty database, and return its URL."""
        self._databases += 1
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE db{self._databases} {options}")
        return self.url(f"db{self._databases}")

    def start(self) -> None:
        """Start the server, and wait until it has recovered."""
        command = [f"{self._programs}/postgres", "-D", "data", "-k", str(self.folder), "-h", ""]
        with (self.folder / "log").open("ab") as log:
            self._process = processes.spawn(command, stderr=log, **self._options)
        wait_for(self._answers, "PostgreSQL to start")

    def processes(self) -> list[psutil.Process]:
        """Return the server's processes."""
        main = psutil.Process(self._process.pid)
        return [main, *main.children()]

    def kill(self) -> None:
        """`kill -9` all the server's processes."""
        self._process.send_signal(signal.SIGSTOP)  # so that it starts no more
        children = self.processes()[1:]
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        processes.kill(self._process)
        wait_for(lambda: all(map(_has_ended, children)), "PostgreSQL to end")

    def _answers(self) -> bool:
        if self._process.poll() is not None:
            raise TwinbookError(f"PostgreSQL stopped:\n{(self.folder / 'log').read_text()[-2000:]}")
        with suppress(psycopg.OperationalError), psycopg.connect(self.url()):
            return True
        return False


def _has_ended(process: psutil.Process) -> bool:
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
