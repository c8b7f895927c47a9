"""Compression and the binary layout."""

import gzip
import io
import lzma

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from tests.cli.files import outcome, read
from twinbook.cli.orders import OrderFile, binary
from twinbook.cli.orders.writer import write_binary
from twinbook.engine.model.catalog import Catalog
from twinbook.ops.harness.workload import Mix, Workload

COMPRESSORS = [gzip.compress, lzma.compress, zstandard.ZstdCompressor(write_checksum=True).compress]
TEXT = b"id,side,price,qty\n" + b"".join(b"%d,buy,1.5,%d\n" % (n, n + 1) for n in range(20))


def in_binary(commands):
    stream = io.BytesIO()
    write_binary(stream, [commands], len(commands))
    return stream.getvalue()


@given(st.sampled_from(COMPRESSORS), st.integers(0, len(TEXT)), st.integers(1, 300))
def test_compressed_files_joined_end_to_end_are_one(compress, cut, block_bytes):
    compressed = compress(TEXT[:cut]) + compress(TEXT[cut:])
    assert read(compressed, block_bytes=block_bytes).tobytes() == read(TEXT).tobytes()


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_compressed_file_that_is_cut_or_changed_is_refused(compress):
    compressed, whole = compress(TEXT), read(TEXT).tobytes()
    for position in range(8, len(compressed)):
        assert "cut short" in outcome(compressed[:position])[1]
        changed = bytearray(compressed)
        changed[position] ^= 0x10
        records, error = outcome(changed)
        assert error or records.tobytes() == whole


@pytest.mark.parametrize("compress", COMPRESSORS[::2])
def test_a_file_that_unpacks_without_end_is_refused(compress):
    assert "over 200 times its size" in outcome(compress(b"\n" * 2**22) * 100)[1]


@given(st.integers(1, 50), st.sampled_from([Mix.PAPER, Mix.AGED]), st.integers(1, 200), st.data())
def test_the_binary_layout_reads_back_whole_or_up_to_a_cut(count, mix, block_bytes, data):
    commands = Workload(count, mix=mix, seed=count).commands()
    content = in_binary(commands)
    assert read(content, block_bytes=block_bytes).tobytes() == commands.tobytes()
    cut = data.draw(st.integers(binary.HEADER.size, len(content) - 1))
    records, error = outcome(content[:cut], block_bytes=block_bytes)
    whole = (cut - binary.HEADER.size) // binary.RECORD.itemsize
    assert records.tobytes() == commands[:whole].tobytes()
    assert f"cut short after {whole} of {count} records" in error


@pytest.mark.parametrize(
    ("offset", "value", "message"),
    [(8, 2, "version is 2"), (12, 4, "more follows the 4 records"), (56, 3, "record 2 has type 3")],
)
def test_a_wrong_binary_file_is_refused(offset, value, message):
    content = bytearray(in_binary(Workload(5).commands()))
    content[offset] = value
    assert message in outcome(content)[1]


def test_a_file_can_be_read_again_and_tells_its_progress(tmp_path):
    path = tmp_path / "orders.gz"
    path.write_bytes(gzip.compress(TEXT))
    orders = OrderFile(path)
    first, second = ([each.tobytes() for each in orders.batches(Catalog())] for _ in range(2))
    assert first == second != []
    assert orders.rereadable and not OrderFile("-").rereadable
    assert orders.position == orders.size == path.stat().st_size
