"""The Cap'n Proto schemas describe the very bytes that numpy holds."""

import struct

import capnp
import numpy as np
import pytest

from tests.conftest import ROOT
from twinbook.engine import image, records

RECORDS = [*records.CommandHead.__subclasses__(), records.Event, records.Text]
RECORDS += [records.BustedOrders, records.Funds, records.MovedFunds]
ROWS = [*image.TABLES.values(), *image.LAYOUT_TABLES.values()]
CASES = [("records", each) for each in RECORDS] + [("image", each) for each in ROWS]


def camel_case(name):
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def as_message(data):
    """Put a segment table and a root pointer before the data of one struct."""
    words = len(data) // 8
    return struct.pack("<IIIHH", 0, 1 + words, 0, words, 0) + data


@pytest.mark.parametrize(("file", "record"), CASES)
def test_capnp_reads_every_field_of_a_numpy_row(file, record):
    schema = getattr(
        capnp.load(str(ROOT / "engine" / f"{file}.capnp")), record.__name__.removesuffix("Row")
    )
    data = np.random.default_rng(1).bytes(record.dtype.itemsize)
    row = np.frombuffer(data, record.dtype)[0]
    assert schema.schema.node.struct.dataWordCount * 8 == record.dtype.itemsize
    assert schema.schema.node.struct.pointerCount == 0
    with schema.from_bytes(as_message(data)) as message:
        assert message.to_dict() == {camel_case(name): row[name] for name in record.dtype.names}


def test_records_keep_their_sizes():
    assert (records.Command.dtype.itemsize, records.Event.dtype.itemsize) == (80, 128)
