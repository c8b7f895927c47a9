"""The read-only tools on whatever an auditor is handed: a venue, a backup, or a part of either."""

import json
import shutil

import pytest

from tests.command_line import run_here
from tests.journal.journals import Recorder, contents, flip
from twinbook.ops.settings.venue import load_venue


def record(path, venue, rounds):
    """A node with a snapshot after each round, at 25, 45 and so on."""
    node = Recorder(path, 2**14, venue)
    for _ in range(rounds):
        node.trade(20, 10)
        node.snapshot()
    return node


@pytest.fixture
def venue(tmp_path):
    """A venue in which b has got further than a."""
    folder = tmp_path / "venue"
    run_here("init", folder)
    for name, rounds in (("a", 1), ("b", 2)):
        record(folder / name, load_venue(folder).partitions[0].id.bytes, rounds)
    return folder


def as_json(*arguments, status=0):
    return json.loads(run_here(*arguments, "--json", status=status).stdout)


def test_snapshots_are_read_wherever_they_lie_and_whatever_their_folder_is_called(venue, tmp_path):
    first, newest = sorted((venue / "b/snapshots").iterdir())
    copies = [
        shutil.copytree(newest, tmp_path / "exhibit 7"),
        shutil.copytree(newest, tmp_path / "one" / newest.name),
        shutil.copytree(newest.parent, tmp_path / "all"),
        shutil.copytree(newest.parent, tmp_path / "handed/snapshots"),
        tmp_path / "handed",
    ]
    before, state = contents(tmp_path), as_json("snapshot", "show", venue / "b")
    for path in (venue, newest, newest.parent, *copies):
        assert as_json("snapshot", "show", path) == state
        assert run_here("snapshot", "list", path).cells("seq")[-1] == "45"
        replayed = "no journal" if path in copies else "ok"
        assert run_here("snapshot", "verify", path).cells("checksum replay")[-1] == f"ok {replayed}"
        assert as_json("snapshot", "diff", path, venue / "b")["equal"]
    changes = as_json("snapshot", "diff", venue / "b")
    assert as_json("snapshot", "diff", first, copies[0]) == changes
    assert as_json("snapshot", "diff", copies[2]) == changes
    assert contents(tmp_path) == before


def test_a_journal_is_read_in_a_venue_in_a_backup_and_alone(venue, tmp_path):
    run_here("backup", venue, tmp_path / "backup")
    alone = shutil.copytree(venue / "b/journal", tmp_path / "exhibit 8")
    unset = shutil.copytree(venue, tmp_path / "unset", ignore=shutil.ignore_patterns("*.toml"))
    moved = shutil.copytree(venue, tmp_path / "moved")
    settings = moved / "venue.toml"
    settings.write_text(settings.read_text().replace('data = "', f'data = "{tmp_path}/gone/'))
    head = as_json("journal", "verify", venue / "b")["head"]
    for path in (venue, venue / "b/journal", tmp_path / "backup", alone, unset, moved):
        for command in (["replay"], ["journal", "dump"]):
            assert run_here(*command, path).stdout == run_here(*command, venue / "b").stdout
        assert f"head {head}" in run_here("journal", "verify", path).stdout
        assert as_json("journal", "verify", path, "--head", head)["ok"]
        assert as_json("journal", "diff", path, venue / "a")["same_through"] == 25
    assert "45 of 45 commands" in run_here("replay", venue / "b/journal", "--verify").stdout
    assert as_json("journal", "diff", venue)["same_through"] == 25


def test_a_venue_is_sound_only_if_every_node_is(venue):
    flip(next((venue / "a/journal").iterdir()), 600)
    found = as_json("journal", "verify", venue, status=1)
    assert not found["ok"] and [each["ok"] for each in found["journals"]] == [False, True]
    assert f"twinbook: {venue / 'a'}: " in run_here("journal", "verify", venue, status=1).stderr


def test_what_is_ambiguous_foreign_or_incomplete_is_named(venue, tmp_path):
    for name, identity in (("p1", bytes(16)), ("p2", bytes(range(16)))):
        record(tmp_path / "two" / name, identity, 1)
    assert len(as_json("journal", "verify", tmp_path / "two")["journals"]) == 2
    assert set(run_here("replay", tmp_path / "two").cells("partition")) == {"p1", "p2"}
    snapshot = next((venue / "a/snapshots").iterdir())
    for name in ("whole", "flipped", "part"):
        shutil.copytree(snapshot, tmp_path / name)
    flip(tmp_path / "flipped/data.mdb", 5000)
    (tmp_path / "part/SHA256SUMS").unlink()
    for command, path, status, message in [
        ("snapshot show", "two", 2, "holds 2 partitions; name one, such as"),
        ("journal dump", "two", 2, "holds 2 partitions; name one, such as"),
        ("journal diff", "venue/a", 2, "name two journals"),
        ("replay", "whole", 2, "has snapshots but no journal"),
        ("snapshot show", "flipped", 1, "its checksum is wrong"),
        ("snapshot show", "part", 2, "it has no SHA256SUMS"),
        ("snapshot show", "whole/data.mdb", 2, "is a file; name the folder"),
        ("journal verify", "venue/secrets", 2, "is not a node's data folder"),
    ]:
        assert message in run_here(*command.split(), tmp_path / path, status=status).stderr
