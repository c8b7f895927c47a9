"""Parquet, workbooks, JSON arrays, and the files that are only named."""

import gzip
import io
import json
import random
import sys
import zipfile
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from tests.cli.files import outcome, read
from twinbook.cli.orders import formats

TOKYO = ZoneInfo("Asia/Tokyo")
ORDER = {"id": 1, "side": "buy", "price": 1.25, "qty": 5}


def parquet(rows, **types):
    columns = {key: pyarrow.array([row[key] for row in rows], types.get(key)) for key in rows[0]}
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), stream, row_group_size=7)
    return stream.getvalue()


def workbook(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["A cover sheet"])
    sheet = book.create_sheet("orders")
    for row in (rows[0].keys(), *(row.values() for row in rows)):
        sheet.append(list(row))
    book.save(stream)
    return stream.getvalue()


def json_array(rows):
    return json.dumps(rows, default=str, indent=2 if len(rows) % 2 else None).encode()


def json_lines(rows):
    return "".join(json.dumps(row, default=str) + "\n" for row in rows)


def random_rows(rng):
    return [
        {
            "time": datetime(2026, 3, 4) + timedelta(milliseconds=1234 * number),
            "symbol": rng.choice(["ACME", "COIN", None]),
            "id": rng.choice(["007", "17.0", "'1", 'a,"b"}', "é", f"o{number}"]),
            "side": rng.choice(["buy", "S"]),
            "price": rng.randrange(1, 10 ** rng.randint(1, 14), 2) / 100,
            "qty": rng.choice([5, 0.1, 1e-8, 15 * 10**11]),
            "post_only": rng.choice([True, False, None]),
            "expires": rng.choice([None, date(2026, 3, 5)]),
            "note": rng.choice([None, "two\nlines", "x" * 2000]),
        }
        for number in range(rng.randint(1, 40))
    ]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("write", [parquet, workbook, json_array])
def test_a_file_reads_as_its_rows_do_and_is_refused_if_cut(write, seed):
    rng = random.Random(seed)
    rows = random_rows(rng)
    content, expected = write(rows), read(json_lines(rows), zone=TOKYO).tobytes()
    options = {"zone": TOKYO, "compiled": seed % 2, "block_bytes": rng.randint(1, 999)}
    assert read(content, **options).tobytes() == expected
    assert read(gzip.compress(content), **options).tobytes() == expected
    for cut in rng.sample(range(8, len(content)), 5):
        records, error = outcome(content[:cut], **options)
        assert "cut short" in error and expected.startswith(records.tobytes())
    for position in rng.sample(range(len(content)), 10):
        changed = bytearray(content)
        changed[position] ^= 1 << rng.randrange(8)
        assert (outcome(bytes(changed))[1] or "").isprintable()


def test_parquet_keeps_every_digit():
    row = ORDER | {"id": 2**64 - 1, "price": 0.07, "qty": Decimal("1E-8"), "symbol": "COIN"}
    content = parquet(
        [row | {"time": 1772634600123456789, "tags": [1]}],
        id=pyarrow.uint64(),
        price=pyarrow.float32(),
        time=pyarrow.timestamp("ns", "Europe/Paris"),
        symbol=pyarrow.dictionary(pyarrow.int8(), pyarrow.string()),
    )
    expected = json_lines([row | {"time": 1772634600123456789}])
    assert read(content, zone=TOKYO).tobytes() == read(expected, zone=UTC).tobytes()


@pytest.mark.parametrize("write", [parquet, workbook])
def test_a_stored_number_is_never_read_with_another_mark(write):
    rows = [ORDER | {"price": 1.125, "qty": "1.250,0"}]
    expected = read(json_lines([ORDER | {"price": 1.125, "qty": 1250}]))
    assert read(write(rows), decimal_mark="comma").tobytes() == expected.tobytes()
    assert "--decimal-mark comma" in outcome(write(rows))[1]


@pytest.mark.parametrize(
    ("write", "change", "fault"),
    [
        (parquet, {"side": "hold"}, "row 2: side must be"),
        (workbook, {"side": "hold"}, "row 3: side must be"),
        (json_array, {"side": "hold"}, "item 2: side must be"),
        (parquet, {"id": 1.2345678901234567e18}, "floats too large to be exact"),
        (workbook, {"id": 1234567890123450}, "a spreadsheet has rounded it"),
        (workbook, {"price": "=C2"}, "C3 has no saved result"),
    ],
)
def test_a_bad_row_is_named(write, change, fault):
    assert fault in outcome(write([ORDER, ORDER | change]))[1]


def test_a_formula_is_read_as_its_saved_result():
    stream = io.BytesIO()
    source = zipfile.ZipFile(io.BytesIO(workbook([ORDER, ORDER | {"price": "=C2"}, ORDER])))
    with source, zipfile.ZipFile(stream, "w") as saved:
        for name in source.namelist():
            content = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            saved.writestr(name, content.replace(b"<v></v>", b"<v>1.25</v>"))
    assert read(stream.getvalue()).tobytes() == read(json_lines([ORDER] * 3)).tobytes()


@pytest.mark.parametrize(
    ("write", "library", "extra"), [(parquet, "pyarrow", "parquet"), (workbook, "openpyxl", "xlsx")]
)
def test_a_missing_extra_is_named(write, library, extra, monkeypatch):
    content = write([ORDER])
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"{formats.__name__}.parquet", raising=False)
    monkeypatch.delattr(formats, "parquet", raising=False)
    assert f"twinbook[{extra}]" in outcome(content)[1]


@pytest.mark.parametrize(
    ("content", "name", "is_imported"),
    [
        (b"34200.004241176,1,16113575,18,5853300,1\n" * 30, "LOBSTER", True),
        (b"DBN\x03" + bytes(2**17), "Databento", True),
        (gzip.compress(b"\0\x0cS" + bytes(10) + b"O"), "ITCH", True),
        (b"ts_recv,action,side,price,size,order_id,ts_in_delta,sequence\n", "Databento", True),
        (b"09:30:00 : 8=FIX.4.4\x019=70\x0135=D\x0154=1\x01\n", "a FIX log", False),
        (b"8=FIXT.1.1|9=70|35=D|54=1|\n", "a FIX log", False),
        (b"ARROW1\0\0", "Feather", False),
        (random.Random(1).randbytes(999), "neither text nor", False),
    ],
    ids=range(8),
)
def test_another_kind_of_file_is_named(content, name, is_imported):
    error = outcome(content)[1]
    assert name in error and ("twinbook import" in error) == is_imported
    assert "\\" not in error and "commas" not in error
