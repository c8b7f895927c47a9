"""The iterators over a journal's events and commands, which `to_arrow` reads without objects."""

from abc import abstractmethod
from collections import deque
from collections.abc import Generator, Iterator
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from twinbook.engine import records
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.events import Event, decode_events
from twinbook.engine.structs import Rows
from twinbook.ops.analysis.columns import Columns
from twinbook.ops.analysis.command_columns import NO_COMMANDS, CommandBatch, CommandDecoder
from twinbook.ops.analysis.commands import Command, commands_of
from twinbook.ops.analysis.event_columns import event_columns
from twinbook.ops.analysis.object_columns import object_columns

RUN_RECORDS = 2**14  # few enough to stay in the processor's cache while each field is read

_EVENT = records.Event.dtype

Record = TypeVar("Record")
Batch = TypeVar("Batch")


class Stream(Iterator[Record], Generic[Record, Batch]):
    """An iterator that decodes a batch of records at a time. `close` lets go of its files."""

    def __init__(
        self, batches: Generator[Batch, None, None], catalog: Catalog, is_endless: bool, source: str
    ) -> None:
        """The catalog is one that the batches keep current."""
        self.catalog = catalog
        self.is_endless = is_endless
        self._batches = batches
        self._source = source
        self._decoded: deque[Record] = deque()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._source}>"

    def __next__(self) -> Record:
        while not self._decoded:
            self._decoded.extend(self._decode(next(self._batches)))
        return self._decoded.popleft()

    def close(self) -> None:
        """End the iterator."""
        self._batches.close()
        self._decoded.clear()

    def runs(self) -> Iterator[Columns]:
        """Yield all that is left as at least one run of columns."""
        if self._decoded:
            decoded, self._decoded = list(self._decoded), deque()
            yield object_columns(decoded, type(decoded[0]))
        yield from self._runs()

    @abstractmethod
    def _decode(self, batch: Batch) -> list[Record]: ...

    @abstractmethod
    def _runs(self) -> Iterator[Columns]: ...


class EventStream(Stream[Event, Rows]):
    """An iterator over a journal's events."""

    def _decode(self, batch: Rows) -> list[Event]:
        return decode_events(batch, self.catalog)

    def _runs(self) -> Iterator[Columns]:
        buffer, used = np.empty(RUN_RECORDS * _EVENT.itemsize, np.uint8), 0
        for batch in self._batches:
            if used and used + batch.nbytes > len(buffer):
                yield event_columns(buffer[:used].view(_EVENT))
                used = 0
            if batch.nbytes > len(buffer):
                buffer = np.empty(batch.nbytes, np.uint8)
            buffer[used : used + batch.nbytes] = batch.view(np.uint8)
            used += batch.nbytes
        yield event_columns(buffer[:used].view(_EVENT))


class CommandStream(Stream[Command, CommandBatch]):
    """An iterator over a journal's commands."""

    def _decode(self, batch: CommandBatch) -> list[Command]:
        return commands_of(self._columns(batch), self.catalog)

    def _runs(self) -> Iterator[Columns]:
        return map(self._columns, chain(self._batches, [NO_COMMANDS]))

    def _columns(self, batch: CommandBatch) -> Columns:
        return CommandDecoder(batch, self.catalog).columns()
