"""One JSON document, made of JSON Lines as they are written."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

from twinbook.cli.audit.tables import Output, put


class _Elements(io.RawIOBase):
    """A stream that writes its lines as the elements of an array, after the document's start."""

    def __init__(self, output: Output, start: bytes) -> None:
        self._output = output
        self._before_next = start
        self.is_empty = True

    def write(self, data: Any) -> int:
        if lines := bytes(data):
            put(self._output, self._before_next + lines.removesuffix(b"\n").replace(b"\n", b",\n"))
            self._before_next, self.is_empty = b",\n" * lines.endswith(b"\n"), False
        return len(lines)


@contextmanager
def as_lines(output: Output, name: str) -> Iterator[Output]:
    """For JSON, give an output of JSON Lines that become the array `name`. Others pass as they are.

    After an error the document is left open, so that no reader takes it to be whole.
    """
    if output.format != "json":
        yield output
        return
    start = f'{{"{name}":[\n'.encode()
    elements = _Elements(output, start)
    yield Output(cast(BinaryIO, elements), "jsonl")
    put(output, start * elements.is_empty + b"\n]}\n")
