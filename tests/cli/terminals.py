"""Runs the `twinbook` command in this process, with a real terminal as its standard output."""

import os
import pty
import termios
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout, suppress
from unittest import mock

from tests.command_line import COMMAND


def on_terminal(*arguments, width=80):
    """Return the lines that it prints."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, width))
    with ThreadPoolExecutor(1) as reader, mock.patch.dict(os.environ, COLUMNS=""):
        shown = reader.submit(_read_all, screen)
        stream = os.fdopen(terminal, "w", encoding="utf-8")
        with stream, redirect_stdout(stream), suppress(SystemExit):
            COMMAND.main(list(map(str, arguments)), "twinbook")
        return shown.result().decode().splitlines()


def _read_all(screen):
    shown = b""
    with suppress(OSError):  # how Linux ends a terminal's output
        while more := os.read(screen, 2**16):
            shown += more
    os.close(screen)
    return shown
