"""The making of one Arrow table from runs of columns, with one type for each column in all runs."""

import warnings
from collections import deque
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twinbook.engine.model.catalog import MAX_STEP_DIGITS, Catalog, Step
from twinbook.engine.records import OFF_GRID
from twinbook.engine.structs import Rows
from twinbook.ops.analysis.columns import (
    Amounts,
    AnyColumn,
    Columns,
    Given,
    Ids,
    Names,
    Numbers,
    Objects,
    Sparse,
    Words,
    decode_texts,
)

DIGITS = 38  # of a decimal of 128 bits, which is the widest that Polars takes

_TIME = pa.timestamp("ns", "UTC")
_PLAIN_TYPES = {"number": pa.int64(), "time": _TIME, "flag": pa.bool_()}
_MAX_INT64 = 2**63 - 1


def arrow_table(runs: Iterable[Columns], catalog: Catalog) -> Any:
    """Return a table of at least one run. The catalog is read only once the runs have ended."""
    waiting = deque(runs)
    names, shared = list(waiting[0]), dict[str, _Dictionary]()
    makers = [_maker_of(name, [run[name] for run in waiting], catalog, shared) for name in names]
    chunks: list[list[Any]] = [[] for _ in names]
    while waiting:
        run = waiting.popleft()  # its memory serves the next run's arrays
        for name, maker, arrays in zip(names, makers, chunks, strict=True):
            arrays.append(maker(run[name]))
    return pa.table(list(map(pa.chunked_array, chunks)), names)


def _maker_of(
    name: str, parts: list[Any], catalog: Catalog, shared: dict[str, "_Dictionary"]
) -> Any:
    """Return the function that makes an array of each part of a column.

    All columns of accounts have one dictionary, without which pandas would not compare them.
    """
    kind = _kind_of(parts[0])
    if kind in ("tick", "lot"):
        steps = [getattr(each, kind) for each in catalog.instruments]
        return _Decimals(name, steps, set().union(*map(_objects_in, parts))).array
    if kind == "amount":
        decimals = _Decimals(name, [], set().union(*map(_objects_in, parts)))
        return _SparseArrays(decimals.array).array
    if kind == "text":
        return _SparseArrays(_plain_array).array
    if kind in ("word", "symbol", "account", "asset"):
        key = name if kind == "word" else kind
        known = Names("account" if kind == "account" else "symbol", np.zeros(0)).known(catalog)
        if key not in shared:
            shared[key] = _Dictionary(known if kind in ("symbol", "account") else [])
        for part in parts:
            shared[key].add(part.words.values() if isinstance(part, Words) else _objects_in(part))
        return _SparseArrays(shared[key].array).array if kind == "asset" else shared[key].array
    return _plain_array


def _kind_of(column: AnyColumn) -> str:
    if isinstance(column, Objects | Sparse):
        return column.kind
    if isinstance(column, Amounts):
        return column.step
    if isinstance(column, Names):
        return column.of
    return "word" if isinstance(column, Words) else "plain"


def _objects_in(column: Names | Amounts | Sparse | Objects) -> Collection[Any]:
    return column.cells if isinstance(column, Objects) else column.given.values()


class _SparseArrays:
    """The maker of a column that may be sparse, given that of its objects."""

    def __init__(self, of_objects: Callable[[Objects], Any]) -> None:
        self._of_objects = of_objects
        self._empty: Any = ()  # the memory of every run that has no value

    def array(self, column: Sparse | Objects) -> Any:
        if not isinstance(column, Sparse):
            return self._of_objects(column)
        if column.given or not column.length:
            return self._of_objects(Objects(column.kind, column.values(Catalog())))
        if len(self._empty) < column.length:
            self._empty = self._of_objects(Objects(column.kind, [None] * column.length))
        return self._empty.slice(0, column.length)


class _Dictionary:
    """The texts of a dictionary column, each once. Add all of them before making any array."""

    def __init__(self, known: list[str]) -> None:
        """Begin with the name of each number."""
        self._codes: dict[str | None, int] = {None: -1}
        self._texts: Any = None
        self.add(known)
        self._by_number = np.array([-1, *map(self._codes.get, known), -1], np.int32)

    def add(self, texts: Iterable[str | None]) -> None:
        for text in dict.fromkeys(texts):
            self._codes.setdefault(text, len(self._codes) - 1)

    def array(self, column: Words | Names | Objects) -> Any:
        if self._texts is None:
            self._texts = pa.array(list(self._codes)[1:], pa.string())
        if isinstance(column, Objects):
            codes = np.fromiter(map(self._codes.get, column.cells), np.int32, len(column.cells))
        elif isinstance(column, Words):
            by_value = np.full(256, -1, np.int32)
            by_value[list(column.words)] = [self._codes[word] for word in column.words.values()]
            codes = by_value.take(column.codes.view(np.uint8))
        else:
            codes = self._by_number.take(column.numbers + 1, mode="clip")
            for row, name in column.given.items():
                codes[row] = self._codes[name]
        indices = _array_of(pa.int32(), np.maximum(codes, 0), codes >= 0)
        return pa.DictionaryArray.from_arrays(indices, self._texts, safe=False)


class _Decimals:
    """The maker of a decimal column, which has the places of its finest step or value.

    A value that does not fit is left out with a warning, as a rejected order may hold any at all.
    """

    def __init__(self, name: str, steps: list[Step], values: set[Decimal | None]) -> None:
        self._name = name
        exact = {each: ratio for each in values if each is not None and (ratio := _exact(each))}
        places = [each.places for each in (*steps, *exact.values())]
        self._places = max(places, default=0)
        self._type = pa.decimal128(DIGITS, self._places)
        self._empty = pa.nulls(0, self._type)  # the memory of every run that has no value
        scaled = ((value, self._scale(each)) for value, each in exact.items())
        fitting = {value: units for value, units in scaled if abs(units) < 10**DIGITS}
        if len(fitting) < len(values - {None}):
            self._warn()
        self._codes = {value: code for code, value in enumerate(fitting)}
        data = b"".join(units.to_bytes(16, "little", signed=True) for units in fitting.values())
        self._values = pa.Array.from_buffers(self._type, len(fitting), [None, pa.py_buffer(data)])
        self._factors = [0, *map(self._scale, steps), 0]  # the ends are for unknown instruments
        self._short_factors = np.array([min(each, _MAX_INT64) for each in self._factors])

    def array(self, column: Amounts | Objects) -> Any:
        if isinstance(column, Objects):
            return self._of_objects(column.cells)
        return self._with_given(self._of_counts(column.counts, column.instruments), column.given)

    def _of_counts(self, counts: Rows, instruments: Rows) -> Any:
        valid = counts > OFF_GRID
        if not valid.any():
            if len(self._empty) < len(counts):
                self._empty = pa.nulls(len(counts), self._type)
            return self._empty.slice(0, len(counts))
        places = instruments.astype(np.intp) + 1
        factors = self._short_factors.take(places, mode="clip")
        valid &= factors != 0
        counts = np.where(valid, counts, 0)
        largest = max(int(counts.max()), -int(counts.min()))
        if largest * int(factors.max()) >= _MAX_INT64:
            places = places.clip(0, len(self._factors) - 1)
            return self._wide_products(_array_of(pa.int64(), counts, valid), places)
        words = np.empty((len(counts), 2), np.int64)
        np.multiply(counts, factors, out=words[:, 0])
        np.right_shift(counts, 63, out=words[:, 1])  # the sign, as every factor is positive
        return _array_of(self._type, words, valid)

    def _wide_products(self, counts: Any, places: Rows) -> Any:
        used, codes = np.unique(places, return_inverse=True)
        factors = pa.array([self._factors[each] for each in used], pa.decimal256(DIGITS, 0))
        units = pc.multiply(counts.cast(pa.decimal256(19, 0)), factors.take(codes))
        fits = pc.less(pc.abs(units), pa.scalar(10**DIGITS, units.type))
        if fits.false_count:
            self._warn()
        fitting = pc.if_else(fits, units, pa.scalar(None, units.type))
        return fitting.cast(pa.decimal128(DIGITS, 0)).view(self._type)

    def _with_given(self, array: Any, given: Given) -> Any:
        if not given:
            return array
        return _replace(array, np.array(list(given)), self._of_objects(given.values()))

    def _of_objects(self, values: Iterable[Decimal | None]) -> Any:
        return self._values.take(pa.array(list(map(self._codes.get, values)), pa.int32()))  # type: ignore[arg-type]

    def _scale(self, amount: Step) -> int:
        return int(amount.units * 10 ** (self._places - amount.places))

    def _warn(self) -> None:
        warnings.warn(
            f"some values of {self._name} are left empty: they need more than {DIGITS} digits"
            f" or {MAX_STEP_DIGITS} decimal places",
            stacklevel=1,
        )


def _exact(value: Decimal) -> Step | None:
    """Return a value as units and places, unless no column could hold it."""
    if not value.is_finite() or (value and not -MAX_STEP_DIGITS <= value.adjusted() < DIGITS):
        return None
    places = min(MAX_STEP_DIGITS, max(0, -int(value.as_tuple().exponent)))
    numerator, denominator = value.as_integer_ratio()
    units, rest = divmod(numerator * 10**places, denominator)
    return None if rest else Step(units, places)


def _plain_array(column: Numbers | Ids | Objects) -> Any:
    if isinstance(column, Ids):
        return _id_array(column)
    if isinstance(column, Objects):
        if column.kind in _PLAIN_TYPES:
            return pa.array(column.cells, _PLAIN_TYPES[column.kind])
        return pa.array([None if each is None else str(each) for each in column.cells], pa.string())
    if column.numbers.dtype == np.bool_:
        return pa.Array.from_buffers(pa.bool_(), len(column.numbers), [None, _bits(column.numbers)])
    return _array_of(_TIME if column.is_time else pa.int64(), column.numbers, column.valid)


def _id_array(column: Ids) -> Any:
    """Return ids as text, which is the one type that holds all of them."""
    array = _array_of(pa.uint64(), column.numbers, column.valid).cast(pa.string())
    is_shown = column.valid[column.text_rows]
    if not is_shown.any():
        return array
    texts = column.texts[is_shown]
    lengths = np.strings.str_len(texts)
    offsets = np.concatenate([[0], lengths.cumsum()]).astype(np.int32)
    data = texts.view(np.uint8).reshape(len(texts), -1)[
        np.arange(texts.itemsize) < lengths[:, None]
    ]
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    try:
        given = pa.Array.from_buffers(pa.binary(), len(texts), buffers).cast(pa.string())
    except pa.ArrowInvalid:  # some are not UTF-8
        given = pa.array(decode_texts(texts), pa.string())
    return _replace(array, column.text_rows[is_shown], given)


def _replace(array: Any, rows: Rows, values: Any) -> Any:
    sources = np.arange(len(array))
    sources[rows] = len(array) + np.arange(len(rows))
    return pa.concat_arrays([array, values]).take(sources)


def _array_of(kind: Any, data: Rows, valid: Rows | None) -> Any:
    validity = None if valid is None or valid.all() else _bits(valid)
    return pa.Array.from_buffers(kind, len(data), [validity, pa.py_buffer(data)])


def _bits(marks: Rows) -> Any:
    return pa.py_buffer(np.packbits(marks, bitorder="little"))
