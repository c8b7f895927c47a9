"""`to_arrow`: any of the API's lists, arrays and iterators as an Arrow table."""

from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.batches import next_event_boundary
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.depth import Depth, PriceLevel
from twinbook.engine.model.events import Event
from twinbook.engine.model.words import SideWord
from twinbook.engine.records import COMMAND_DTYPE, EVENT_DTYPE
from twinbook.engine.structs import Rows
from twinbook.ops.analysis.columns import Columns
from twinbook.ops.analysis.command_columns import CommandBatch, CommandDecoder
from twinbook.ops.analysis.event_columns import event_columns
from twinbook.ops.analysis.object_columns import object_columns
from twinbook.ops.analysis.streams import RUN_RECORDS, Stream


class _Level(NamedTuple):
    side: SideWord
    price: Decimal
    qty: Decimal
    orders: int


def to_arrow(
    rows: Iterable[Any], catalog: Catalog | None = None, *, record: type | None = None
) -> Any:
    """Return a `pyarrow.Table` with exact decimals, which pandas and Polars take as it is.

    `rows` are events, commands, orders, positions or balances, a journal's iterator or a `Depth`.
    They may also be an array of `EVENT_DTYPE` or `COMMAND_DTYPE`, given its engine's `catalog`.
    An empty list has the columns of `record`, which by default is `Event`.
    """
    try:
        from twinbook.ops.analysis.arrow_table import arrow_table
    except ModuleNotFoundError as error:
        raise TwinbookError("to_arrow needs pyarrow: pip install 'twinbook[arrow]'") from error
    if catalog is not None and not isinstance(catalog, Catalog):
        raise TypeError(f"catalog must be an engine's or a client's `catalog`, not {catalog!r}")
    if isinstance(rows, Stream):
        if rows.is_endless:
            raise ValueError("a table needs an end: with follow, give until or until_time")
        return arrow_table(rows.runs(), rows.catalog)
    if isinstance(rows, np.ndarray):
        if rows.dtype not in (EVENT_DTYPE, COMMAND_DTYPE) or rows.ndim != 1:
            raise TypeError("an array must be one-dimensional, of EVENT_DTYPE or COMMAND_DTYPE")
        if catalog is None:
            raise TypeError("an array counts ticks and lots: call to_arrow(array, engine.catalog)")
        return arrow_table(_array_runs(rows, catalog), catalog)
    if isinstance(rows, Depth):
        bids = [_Level("buy", *level) for level in rows.bids]
        rows, record = bids + [_Level("sell", *level) for level in rows.asks], _Level
    return arrow_table(_object_runs(rows, record), catalog or Catalog())


def _array_runs(records: Rows, catalog: Catalog) -> Iterator[Columns]:
    if records.dtype == COMMAND_DTYPE:
        yield CommandDecoder(CommandBatch(records), catalog).columns()
        return
    if len(records) and records["instrument"].max() >= len(catalog.instruments):
        raise ValueError("the events name instruments that the catalog lacks; is it another's?")
    while len(records) > RUN_RECORDS:
        cut = next_event_boundary(records, RUN_RECORDS)
        yield event_columns(records[:cut])
        records = records[cut:]
    yield event_columns(records)


def _object_runs(rows: Iterable[Any], record: type | None) -> Iterator[Columns]:
    if not isinstance(rows, Iterable):
        raise _not_records(type(rows))
    rest = iter(rows)
    run = list(islice(rest, RUN_RECORDS))
    record = record or (type(run[0]) if run else Event)
    if not (is_dataclass(record) or record in (_Level, PriceLevel)):
        raise _not_records(record)
    while True:
        if others := set(map(type, run)) - {record}:
            raise TypeError(
                f"a table has one kind of record, not {record.__name__} and {others.pop().__name__}"
            )
        yield object_columns(run, record)
        if not (run := list(islice(rest, RUN_RECORDS))):
            return


def _not_records(kind: type) -> TypeError:
    return TypeError(
        f"to_arrow takes events, commands, orders, positions, balances or a depth,"
        f" not {kind.__name__}"
    )
