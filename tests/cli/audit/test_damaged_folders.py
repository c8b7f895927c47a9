"""Data folders with flipped and cut bytes. Each tool is right, or says what is wrong."""

import logging
import random
import shutil

import pytest

from tests.command_line import run_here
from tests.journal.journals import Recorder
from twinbook.journal.segments import archive_name
from twinbook.journal.upkeep import archive_oldest
from twinbook.ops.audit import frame_reader

TOOLS = [
    "replay {}",
    "replay {} --verify",
    "replay {} --view orders",
    "journal dump {}",
    "journal verify {}",
    "snapshot show {} --view orders",
    "snapshot diff {}",
    "snapshot verify {}",
]
TRIALS = 8  # of each kind, for each file


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    node = Recorder(tmp_path_factory.mktemp("node"), 4096)
    for _ in range(2):
        node.trade(40, 10)
        node.snapshot()
    node.trade(20, 10)
    archive_oldest(node.folder.journal)
    return node


def damaged_forms(whole, random):
    used = len(whole.rstrip(b"\0"))
    for _ in range(TRIALS):
        flipped = bytearray(whole)
        flipped[random.randrange(min(len(whole), used + 20))] ^= 1 << random.randrange(8)
        yield flipped
        yield whole[: random.randrange(used)]
    yield b""
    yield None


@pytest.mark.parametrize(
    "pattern", ["journal/*.seg", "journal/*.zst", "snapshots/*85/*", "digests/*"]
)
def test_the_answer_is_right_or_the_error_is_clear(node, pattern, caplog, tmp_path, monkeypatch):
    monkeypatch.setattr(frame_reader, "WRITE_S", 0)
    commands = [tool.format(node.path).split() for tool in TOOLS]
    right = [run_here(*command).stdout for command in commands]
    paths = sorted(node.path.glob(pattern))
    assert paths
    for path in paths:
        whole = path.read_bytes()
        for form in damaged_forms(whole, random.Random(path.name)):
            if form is None and path.name == archive_name(0):
                continue  # that is a shortened journal
            path.unlink()
            if form is not None:
                path.write_bytes(form)
            for command, answer in zip(commands, right, strict=True):
                caplog.clear()
                check_result(
                    command, run_here(*command, status=None), answer, caplog.records, pattern
                )
            if run_here("backup", node.path, tmp_path / "copy", status=None).status == 0:
                assert run_here("replay", tmp_path / "copy").stdout == right[0]
                shutil.rmtree(tmp_path / "copy")
            path.unlink(missing_ok=True)
            path.write_bytes(whole)


def check_result(command, ran, answer, logged, pattern):
    if command[-1] == "--verify" and pattern == "digests/*":
        assert ran.status == 0, ran.stderr  # it covers fewer commands, and says how many
    elif ran.status == 0 and ran.stdout != answer:
        assert any(record.levelno >= logging.WARNING for record in logged), command
        assert "verify" not in " ".join(command[:2]) + command[-1]
        assert answer.startswith(ran.stdout), command
    elif ran.status:
        assert ran.stderr.strip()
        if command[0] != "snapshot" and "verify" not in command:
            assert answer.startswith(ran.stdout), command
