"""The walk-throughs in docs/, run on real nodes with a wide terminal for output."""

import doctest
import os
import pty
import re
import subprocess
import sys
import termios
from contextlib import ExitStack, suppress

import pytest

from tests.conftest import ROOT
from tests.forking import ForkedVenue
from twinbook.ops.harness.scratch_venue import reserve_ports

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


def check_page(text, folder):
    """Run a page's commands in one shell, which stops whatever they leave running."""
    steps = COMMAND.findall(text)
    assert len(steps) > 5
    script = "trap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n"
    script += "".join(f"{command}echo '{SEPARATOR}'\n" for command, _ in steps)
    outputs = run_on_terminal(script, folder).split(SEPARATOR)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for (command, expected), output in zip(steps, outputs[:-1], strict=True):
        assert doctest.OutputChecker().check_output(expected, output, flags), f"{command}{output}"


@pytest.mark.parametrize("page", ["replay.md", "audit.md"])
def test_each_command_prints_what_the_page_shows(page, tmp_path):
    with ForkedVenue(tmp_path / "venue") as pair:
        pair.start("a", "b")
        pair.wait_until_paired()
        check_page((ROOT / "docs" / page).read_text(), tmp_path)


@pytest.mark.parametrize("page", ["funds.md"])
def test_a_page_that_begins_with_init_runs_from_nothing(page, tmp_path):
    with ExitStack() as cleanup:
        init = f"$ twinbook init venue --port {reserve_ports(cleanup)}"
        text = (ROOT / "docs" / page).read_text()
        check_page(text.replace("$ twinbook init venue", init), tmp_path)
