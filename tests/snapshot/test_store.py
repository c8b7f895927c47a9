"""Snapshots in LMDB, and the messages in them."""

import os
import resource
import subprocess
import sys

import capnp
import lmdb
import pytest
import zstandard

from tests.conftest import ROOT
from tests.engine.test_schemas import camel_case
from tests.journal.journals import Recorder, flip
from tests.journal.test_writer import fail
from twinbook.engine.image import LAYOUT_TABLES, TABLES
from twinbook.journal.disk import DiskError
from twinbook.snapshot import encoding
from twinbook.snapshot import store as snapshot_store
from twinbook.snapshot.capture import capture_snapshot
from twinbook.snapshot.encoding import SnapshotDamage, SnapshotError
from twinbook.snapshot.store import SnapshotStore


@pytest.fixture
def node(tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "CHUNK_ROWS", 16)
    monkeypatch.setattr(snapshot_store, "TRANSACTION_BYTES", 1000)
    node = Recorder(tmp_path / "a")
    node.trade(500)
    node.order("new", "a text id", "buy", 1, "1.00")
    node.snapshot()
    return node


def test_a_snapshot_reads_back_as_it_was_written_also_on_another_node(node, tmp_path):
    other = SnapshotStore(tmp_path / "b/snapshots")
    other.install(node.seq, node.folder.snapshots.export(node.seq))
    for store in (node.folder.snapshots, other):
        snapshot = store.read(node.seq)
        assert snapshot.header == store.header(node.seq) == store.check(node.seq)
        assert snapshot.header.position == node.machine.position
        assert store.load(node.seq, "ladder")[1].state_hash() == node.state_hash
        assert snapshot.image.state_hash() == node.state_hash
    other.remove(node.seq)
    assert list(other.path.iterdir()) == []


def test_capnp_and_lmdb_alone_read_every_table(node):
    schemas = capnp.load(str(ROOT / "engine/image.capnp"))
    image = node.machine.matcher.image()
    folder = node.folder.snapshots.folder(node.seq)
    with lmdb.open(str(folder), readonly=True, lock=False) as store, store.begin() as transaction:
        values = {key.decode(): zstandard.decompress(value) for key, value in transaction.cursor()}
    assert "orders/00000001" in values
    for name, table in (image.tables | image.layout).items():
        record = (TABLES | LAYOUT_TABLES)[name]
        listed = capnp._ListSchema(getattr(schemas, record.__name__.removesuffix("Row")))
        rows = []
        for key in (key for key in values if key.startswith(f"{name}/")):
            with encoding.SCHEMA.Chunk.from_bytes(values[key]) as chunk:
                rows += [row.to_dict() for row in chunk.rows.as_list(listed)]
        fields = [camel_case(field) for field in record.dtype.names]
        assert rows == [dict(zip(fields, row, strict=True)) for row in table.tolist()]


def test_sha256sum_checks_a_store(node):
    folder = node.folder.snapshots.folder(node.seq)
    assert subprocess.run(["sha256sum", "--quiet", "-c", "SHA256SUMS"], cwd=folder).returncode == 0


def test_a_flipped_or_cut_store_is_damage_and_is_never_mapped(node):
    store = node.folder.snapshots
    path = store.folder(node.seq) / "data.mdb"
    whole = path.read_bytes()
    for offset in range(0, len(whole), 509):
        flip(path, offset)
        with pytest.raises(SnapshotDamage, match="checksum"):
            store.read(node.seq)
        path.write_bytes(whole[:offset])
        with pytest.raises(SnapshotDamage, match="checksum"):
            store.read(node.seq)
        path.write_bytes(whole)


def test_a_missing_or_swapped_section_is_damage(node):
    values = dict(capture_snapshot(node.machine).items)
    for read in (encoding.decode, encoding.check, lambda get: encoding.load(get, "pin")):
        for key in values:
            with pytest.raises(SnapshotDamage, match="lacks"):
                read((values | {key: None}).get)
        with pytest.raises(SnapshotDamage, match="state hash"):
            read((values | {b"orders/00000000": values[b"orders/00000001"]}).get)


def test_a_snapshot_under_another_number_is_damage(node):
    store = node.folder.snapshots
    store.folder(node.seq).rename(store.folder(7))
    for read in (store.read, store.header):
        with pytest.raises(SnapshotDamage, match="renamed"):
            read(7)


def test_a_newer_format_is_refused_but_is_not_damage(node, monkeypatch):
    monkeypatch.setattr(encoding, "FORMAT_VERSION", 0)
    with pytest.raises(SnapshotError, match="upgrade") as caught:
        node.folder.snapshots.read(node.seq)
    assert not isinstance(caught.value, SnapshotDamage)


def test_running_out_of_descriptors_is_not_damage(node):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        with pytest.raises(SnapshotError, match="Too many open files") as caught:
            node.folder.snapshots.read(node.seq)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert not isinstance(caught.value, SnapshotDamage)


def test_a_failed_write_leaves_no_part_of_a_snapshot(node, monkeypatch):
    before = list(node.folder.snapshots.path.iterdir())
    node.trade(10)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(DiskError, match="No space"):
        node.snapshot()
    assert list(node.folder.snapshots.path.iterdir()) == before


def test_a_store_may_lie_in_a_folder_whose_name_is_not_utf_8(node, tmp_path):
    store = SnapshotStore(tmp_path / os.fsdecode(b"caf\xe9"))
    store.write(capture_snapshot(node.machine))
    assert store.read(node.seq).image.state_hash() == node.state_hash


def test_a_snapshot_keeps_its_files_until_it_has_durably_lost_its_name(node, monkeypatch):
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(DiskError, match="cannot remove"):
        node.folder.snapshots.remove(node.seq)
    assert list(node.folder.snapshots.path.glob("*/data.mdb"))


def test_a_deleted_working_folder_is_explained_and_does_not_abort_the_process(tmp_path):
    script = f"""
import os, pathlib
from twinbook.snapshot import encoding
os.chdir({str(tmp_path)!r})
os.rmdir({str(tmp_path)!r})
encoding.load_schema(pathlib.Path({str(ROOT / "engine/image.capnp")!r}))
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 1 and "cannot open the working folder" in run.stderr
