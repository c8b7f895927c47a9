"""The walk-throughs in docs/, run on real nodes with a wide terminal for output."""

import doctest
import os
import pty
import re
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

from tests.conftest import ROOT
from tests.forking import ForkedVenue

COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*\n)((?:(?!\$ |```).*\n)*)", re.MULTILINE)
SEPARATOR = "-- the command has ended --"


def run_on_terminal(script, folder):
    shim = folder / "bin/twinbook"
    shim.parent.mkdir()
    shim.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m twinbook "$@"\n')
    shim.chmod(0o755)
    environment = os.environ | {"PATH": f"{shim.parent}:{os.environ['PATH']}", "COLUMNS": ""}
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 200))
    command = ["bash", "-eo", "pipefail", "-c", script]
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=terminal) as shell:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how Linux ends a terminal's output
            while more := os.read(screen, 2**16):
                shown += more
        os.close(screen)
    assert shell.returncode == 0, shown.decode()
    return shown.decode()


@pytest.mark.parametrize("page", ["replay.md", "audit.md"])
def test_each_command_prints_what_the_page_shows(page, tmp_path):
    steps = COMMAND.findall((ROOT / "docs" / page).read_text())
    assert len(steps) > 5
    script = "".join(f"{command}echo '{SEPARATOR}'\n" for command, _ in steps)
    with ForkedVenue(tmp_path / "venue") as pair:
        pair.start("a", "b")
        pair.wait_until_paired()
        outputs = run_on_terminal(script, tmp_path).split(SEPARATOR)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for (command, expected), output in zip(steps, outputs[:-1], strict=True):
        assert doctest.OutputChecker().check_output(expected, output, flags), f"{command}{output}"
