"""`match`, `replay`, `snapshot verify` and `itch` on commands with more events than fit a slice."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from xxhash import xxh3_128

from tests.cli.capped import SPARE_BYTES
from tests.cli.slices import on_each_slice, set_slice_events
from tests.command_line import run_here
from tests.engine.venues import batch
from tests.forking import Forked
from tests.journal.journals import DAWN, SECOND, Recorder
from twinbook.engine.records import Event, Side
from twinbook.engine.slicer import Slicer
from twinbook.journal import frames
from twinbook.ops.audit import playback

SLICES, ICEBERGS, SWEEPS = 100_000, 10, 3


@pytest.fixture
def node(tmp_path):
    """A node whose commands 8 and 10 have some hundred events each, with text records."""
    node = Recorder(tmp_path / "a")
    node.order("new", "ice", "sell", 90, "10.00", display_qty=1)
    node.order("new", 1, "sell", 40, "10.00", display_qty=2)
    node.order("new", "taker", "buy", 140, "10.00", account="bob")
    node.order("new", "ice", "buy", 50, "10.00", display_qty=1)
    node.order("new", "taker", "sell", 45, "10.00")
    node.snapshot()
    return node


def cut_inside_commands(monkeypatch):
    set_slice_events(monkeypatch, pin=8, ladder=13)
    monkeypatch.setattr(playback, "BATCH_BYTES", Event.dtype.itemsize)


@pytest.mark.parametrize(
    "options",
    [
        "--verify --compare-books --check-invariants --format csv",
        "--from 8 --until 8",
        "--from 9 --order ice",
        "--view trades",
        "--view life --order ice",
        "--view life --order taker",
        "--view orders --until 8",
    ],
)
def test_a_replay_is_the_same_however_its_commands_are_cut(node, monkeypatch, options):
    whole = run_here("replay", node.path, *options.split())
    cut_inside_commands(monkeypatch)
    assert whole.rows and run_here("replay", node.path, *options.split()) == whole


def test_an_itch_file_is_the_same_however_its_commands_are_cut(node, tmp_path, monkeypatch):
    run_here("itch", node.path, tmp_path / "whole")
    cut_inside_commands(monkeypatch)
    run_here("itch", node.path, tmp_path / "cut")
    assert (tmp_path / "cut").read_bytes() == (tmp_path / "whole").read_bytes()


@pytest.mark.parametrize("check", ["--verify", "--compare-books"])
def test_a_difference_in_the_middle_of_a_long_command_is_found(node, monkeypatch, check):
    def alter(matcher, events):
        if matcher.book == "pin":
            events["price"][(events["seq"] == 8) & (events["leaves"] == 100)] += 1

    cut_inside_commands(monkeypatch)
    on_each_slice(monkeypatch, alter)
    assert "command 8" in run_here("replay", node.path, check, status=1).stderr


def sweeps(slices):
    """Icebergs that show one lot, and after every ten an order that takes them all."""
    ids = np.arange(1, 1 + SWEEPS * (ICEBERGS + 1))
    takes = ids % (ICEBERGS + 1) == 0
    side, qty = np.where(takes, Side.BUY, Side.SELL), np.where(takes, ICEBERGS * slices, slices)
    return batch(id=ids, side=side, qty=qty, price=100, display_qty=~takes)


def record_one_frame(path, slices):
    """Write a data folder and an order file with the same sweeps. Return the count of events."""
    node, commands, count = Recorder(path), sweeps(slices), 0
    machine = node.machine
    frame = frames.sequence(node.journal.tip, 1, DAWN + SECOND, [commands])
    node.journal.append(frame)
    slicer, digest = Slicer(machine.matcher), xxh3_128(machine.digest)
    for events in slicer.run(frame.commands, frame.time):
        node.digests.record(events, slicer.completed)
        digest.update(events.data)
        count += len(events)
    machine.position, machine.digest = frame.end, digest.digest()
    node.snapshot()
    lines = [
        f"{id},{Side(side).name.lower()},1.00,{qty},{shown or ''}\n"
        for id, side, qty, shown in commands[["id", "side", "qty", "display_qty"]].tolist()
    ]
    (path / "orders.csv").write_text("id,side,price,qty,display_qty\n" + "".join(lines))
    return count


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """A small case, and one whose events would not fit under the cap."""
    small, large = tmp_path_factory.mktemp("small"), tmp_path_factory.mktemp("large")
    record_one_frame(small, 100)
    assert record_one_frame(large, SLICES) * Event.dtype.itemsize > 1.5 * SPARE_BYTES
    return small, large


@pytest.mark.parametrize(
    ("command", "ending"),
    [
        ("replay {} --verify", "38 of 38 commands have a live digest"),
        ("replay {} --compare-books --check-invariants", "agree through command 38"),
        ("replay {} --event accepted", ",accepted,ACME,ann,33,"),
        ("snapshot verify {}", "38,ok,ok,ok"),
        ("itch {} /dev/null", "through command 38"),
        ("match {}/orders.csv", ",33,buy,1.00,1,0,"),
    ],
)
def test_millions_of_events_of_one_frame_need_little_memory(folders, command, ending):
    small, large = folders
    run_here(*command.format(small).split())  # compiling would not fit under the cap
    arguments = [sys.executable, "-m", "tests.cli.capped", *command.format(large).split()]
    tail = subprocess.Popen(["tail", "-n", "5"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with tail, Path(os.devnull).open() as nothing:
        status = Forked(arguments, nothing, tail.stdin, tail.stdin).wait()
        printed = tail.communicate()[0].decode()
    assert status == 0 and ending in printed, printed
