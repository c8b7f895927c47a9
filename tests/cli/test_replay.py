"""`twinbook replay`."""

import io
import os

import pytest

from tests.journal.journals import Recorder, contents, twinbook
from twinbook.cli.output import EventPrinter


def as_seen_live(node):
    stream = io.BytesIO()
    with EventPrinter("csv", stream) as printer:
        for events in node.events:
            printer.write(events, node.machine.matcher.catalog)
    return stream.getvalue().decode().splitlines()


@pytest.fixture
def node(tmp_path):
    node = Recorder(tmp_path / "a")
    node.trade(1000)
    return node


def test_j4_other_processes_replay_the_live_events_byte_for_byte(node):
    before = contents(node.path)
    for seed, zone in (("1", "UTC"), ("2", "Asia/Tokyo")):
        environment = os.environ | {"PYTHONHASHSEED": seed, "TZ": zone}
        assert twinbook("replay", node.path, env=environment).stdout.splitlines() == as_seen_live(
            node
        )
    assert contents(node.path) == before


def test_until_stops_inside_a_frame(node):
    header, *rows = as_seen_live(node)
    wanted = [row for row in rows if int(row.split(",")[0]) <= 77]
    assert twinbook("replay", node.path, "--until", 77).stdout.splitlines() == [header, *wanted]


def test_a_folder_without_a_journal_is_bad_input(tmp_path):
    assert "not a node's data folder" in twinbook("replay", tmp_path, status=2).stderr
