"""What a release stored opens whole, and what a later one stores is refused by name."""

import re
import sqlite3
import struct
import tarfile
from contextlib import closing
from functools import partial

import pytest
from xxhash import xxh3_64_digest

from tests.cli.files import csv_rows
from tests.command_line import run
from tests.gateway.fix.peers import trader_of
from tests.gateway.gateways import GatewayVenue
from tests.gateway.web.users import User, told
from tests.releases.live import live_facts
from twinbook.engine.records import Action
from twinbook.journal import digests, segments
from twinbook.journal.cursor import Cursor
from twinbook.ops.settings.venue import load_venue
from twinbook.ops.venue import Venue
from twinbook.replication.witness.file import FileWitness
from twinbook.replication.witness.record import WitnessError
from twinbook.snapshot.data_folder import DataFolder


@pytest.fixture
def stored(release, tmp_path):
    with tarfile.open(release / "stored.tar.xz") as archive:
        archive.extractall(tmp_path / "stored", filter="data")
    return tmp_path / "stored"


@pytest.fixture
def reopened(stored, tmp_path):
    """The stored venue, moved to ports that are free now."""
    with GatewayVenue(tmp_path / "ports") as scratch:
        scratch.folder, scratch.config = stored / "venue", stored / "venue/venue.toml"
        shift = scratch.port - load_venue(scratch.config).nodes[0].clients.port
        text = scratch.config.read_text()
        scratch.config.write_text(
            re.sub(r"(?<=127.0.0.1:)\d+", lambda m: str(int(m[0]) + shift), text)
        )
        scratch.venue = Venue(load_venue(scratch.config))
        yield scratch


def test_every_kind_of_command_replays_to_the_same_events(stored):
    actions = set()
    for number, data in enumerate(sorted(path.parent for path in stored.glob("**/journal"))):
        recorded = data.with_suffix(".events.csv").read_text()
        columns = recorded.partition("\n")[0].split(",")
        book = ("pin", "ladder")[number % 2]
        replayed = run("replay", data, "--format", "csv", "--book", book).stdout
        assert csv_rows(replayed, *columns) == csv_rows(recorded, *columns)
        for frame in Cursor(DataFolder(data).journal):
            actions.update(frame.commands["action"].tolist())
    assert actions >= {each for each in Action if each <= Action.SET_SCHEDULE}


def test_the_archive_the_digests_and_the_snapshot_verify(stored):
    data = stored / "venue/a"
    assert all(map(any, map(data.glob, ["journal/*.zst", "digests/*", "snapshots/*"])))
    run("journal", "verify", data)
    run("snapshot", "verify", data)
    run("replay", data, "--verify")


def test_the_venue_and_its_gateway_carry_on(reopened, release):
    reopened.start_all()
    web = User(reopened).wait_for_health()
    repeat = web.post("by-web", price="9", qty="2", once="first")
    assert told(repeat) == [("accepted", "by-web", "2")]
    with trader_of(reopened) as fix, reopened.venue.connect(["other"]) as other:
        fix.next_out = 4
        fix.log_on().has("34=4")
        other.cancel("native")
        other.submit(1, "buy", "11", 2)
        fix.expect("11=by-fix|150=F|14=2|151=3")
    pinned = set((release / "live.txt").read_text().splitlines())
    assert pinned - set(live_facts(reopened)) == set()
    for name in ("a", "b", "gateway"):
        assert not re.search("passing over|damage|new identity|set aside", reopened.log(name))


def newer_json(path):
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 99'))


def newer_database(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 99")


def newer_header(kind, path):
    data = bytearray(path.read_bytes())
    struct.pack_into("<q", data, 16, 99)
    data[:8] = xxh3_64_digest(data[8 : kind.HEADER.size])
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("pattern", "change", "command"),
    [
        ("a/journal/*.seg", partial(newer_header, segments), "node a"),
        ("a/digests/*", partial(newer_header, digests), "node a"),
        ("a/node.json", newer_json, "node a"),
        ("keys.json", newer_json, "node a"),
        ("gateway/fix.sqlite", newer_database, "gateway"),
        ("gateway/web.sqlite", newer_database, "gateway"),
    ],
)
def test_a_file_of_a_newer_format_is_named_and_left_alone(reopened, pattern, change, command):
    path = min(reopened.folder.glob(pattern))
    change(path)
    before, name = path.read_bytes(), command.split()[-1]
    reopened.start(name)
    assert reopened.wait_for_exit(name) in (1, 2)
    last_words = reopened.log(name).splitlines()[-1]
    assert path.name in last_words and re.search("newer twinbook|upgrade", last_words)
    assert path.read_bytes() == before


def test_digests_of_a_newer_format_fail_a_verification(stored):
    newer_header(digests, path := min(stored.glob("venue/a/digests/*")))
    said = run("replay", stored / "venue/a", "--verify", status=1).stderr
    assert f"{path.name} is from a newer twinbook" in said


def test_the_witness_is_read_unless_its_format_is_newer(stored):
    newest = max(stored.glob("venue/witness/*/*.json"))
    witness = FileWitness(newest.parent)
    assert witness.read().to_bytes() == newest.read_bytes()  # etcd's swap compares these
    newer_json(newest)
    with pytest.raises(WitnessError, match="from a newer twinbook"):
        witness.read()
