"""The conversion of a Parquet file to CSV, a batch of rows at a time, with every value exact."""

import io
from collections.abc import Iterator
from decimal import Decimal
from typing import IO, Any

from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.formats.cells import CUT_LENGTH, LINE_BREAK, line_of

try:
    import pyarrow
    import pyarrow.csv
    import pyarrow.parquet
    from pyarrow import compute, types
except ImportError:
    raise ValueError("reading Parquet needs pyarrow: pip install 'twinbook[parquet]'") from None

BATCH_ROWS = 8192

_BUFFER_BYTES = 2**20
_EXACT_BITS = {16: 11, 32: 24, 64: 53}  # of a whole number, by the width of its float
_NO_TEXT = pyarrow.scalar(None, pyarrow.string())


def csv_blocks(file: IO[bytes], mark: str) -> Iterator[bytes]:
    """Yield the header and then the rows, with `mark` in decimals. Raise ValueError for damage."""
    try:
        source = pyarrow.parquet.ParquetFile(
            file, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )
        names = source.schema_arrow.names
        yield line_of(names)
        options = pyarrow.csv.WriteOptions(include_header=False)
        for batch in source.iter_batches(BATCH_ROWS, use_threads=False):
            texts = [_texts(*each, mark) for each in zip(names, batch.columns, strict=True)]
            output = io.BytesIO()
            pyarrow.csv.write_csv(pyarrow.record_batch(texts, names=names), output, options)
            yield output.getvalue()
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        cause = ascii(str(error).partition("\n")[0][:200])
        raise ValueError(f"the Parquet file is cut short or damaged: {cause}") from None


def _texts(name: str, values: Any, mark: str) -> Any:
    if types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind = values.type
    if types.is_floating(kind) or types.is_decimal(kind):
        return _numbers(values, vocabulary.column_of(name) == "id", mark)
    if types.is_timestamp(kind) and kind.tz:
        in_utc = values.cast(pyarrow.timestamp(kind.unit)).cast(pyarrow.string())
        return compute.binary_join_element_wise(in_utc, "Z", "")
    if types.is_integer(kind):
        return values.cast(pyarrow.string())
    texts = None if types.is_duration(kind) else _as_strings(values)
    if texts is None:
        if vocabulary.column_of(name) in vocabulary.COLUMNS and values.null_count < len(values):
            raise ValueError(f"the column {name!r} holds {kind}, not text or numbers")
        return compute.if_else(values.is_valid(), "(not text or a number)", _NO_TEXT)
    texts = compute.utf8_slice_codeunits(texts, 0, CUT_LENGTH)
    return compute.replace_substring(
        compute.replace_substring(texts, "\n", LINE_BREAK), "\r", LINE_BREAK
    )


def _as_strings(values: Any) -> Any:
    if getattr(values.type, "extension_name", "") == "arrow.uuid":
        return pyarrow.array([each and str(each) for each in values.to_pylist()], pyarrow.string())
    try:
        return values.cast(pyarrow.string())
    except (pyarrow.ArrowNotImplementedError, pyarrow.ArrowInvalid):
        return None


def _numbers(values: Any, is_id: bool, mark: str) -> Any:
    """Write each float as the shortest decimal that gives it again. NaN is an empty cell."""
    texts = values.cast(pyarrow.string())
    if types.is_floating(values.type):
        texts = compute.if_else(compute.equal(texts, "nan"), _NO_TEXT, texts)
        largest = compute.max(compute.abs(values.cast(pyarrow.float64()))).as_py() or 0
        if is_id and largest >= 2 ** _EXACT_BITS[values.type.bit_width]:
            raise ValueError("its ids are floats too large to be exact; store them as integers")
    if compute.any(compute.match_substring(texts, "e", ignore_case=True)).as_py():
        plain = [text and f"{Decimal(text):f}" for text in texts.to_pylist()]
        texts = pyarrow.array(plain, pyarrow.string())
    if is_id:
        return compute.replace_substring_regex(texts, r"\.0+$", "")
    return texts if mark == "." else compute.replace_substring(texts, ".", mark)
