"""The encoding of messages: Cap'n Proto for control, and a fixed header for bulk data."""

import dataclasses
import functools
import struct
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

import capnp

from twinbook.engine.errors import TwinbookError
from twinbook.journal.disk import Bytes
from twinbook.snapshot.schemas import load_schema

PROTOCOL_VERSION = 1
SCHEMA = load_schema(Path(__file__).parent.with_name("protocol.capnp"))

KINDS: dict[int, type["Message"]] = {}


class ProtocolError(TwinbookError):
    """The other end sent something that the protocol does not allow."""


class Message(ABC):
    """A dataclass with a `kind` number on the wire."""

    kind: ClassVar[int]

    def __init_subclass__(cls, kind: int = 0) -> None:
        if kind:
            cls.kind = kind
            KINDS[kind] = cls

    @abstractmethod
    def encode(self) -> list[Bytes]:
        """Return the payload, in parts so that bulk data is not copied."""

    @classmethod
    @abstractmethod
    def decode(cls, payload: memoryview) -> Self:
        """Read a payload, or raise ProtocolError."""


class Control(Message):
    """A message that is the struct of the same name in `protocol.capnp`."""

    def encode(self) -> list[Bytes]:
        """Return the payload."""
        kind: Any = type(self)
        return [getattr(SCHEMA, kind.__name__).new_message(**_writer_of(kind)(self)).to_bytes()]

    @classmethod
    def decode(cls, payload: memoryview) -> Self:
        """Read a payload."""
        schema, data = getattr(SCHEMA, cls.__name__), bytes(payload)
        try:
            with schema.from_bytes(data, traversal_limit_in_words=len(data)) as reader:
                return typing.cast(Self, _reader_of(cls)(reader))
        except (capnp.KjException, ValueError) as error:
            raise ProtocolError(f"a {cls.__name__} message is malformed") from error


class Bulk(Message):
    """A message whose fields are packed by `header`, but for the last, `data`, which follows."""

    header: ClassVar[struct.Struct]

    def encode(self) -> list[Bytes]:
        """Return the payload."""
        *fields, data = vars(self).values()
        return [self.header.pack(*fields), data]

    @classmethod
    def decode(cls, payload: memoryview) -> Self:
        """Read a payload."""
        if len(payload) < cls.header.size:
            raise ProtocolError(f"a {cls.__name__} message is too short")
        make: Callable[..., Self] = cls
        return make(*cls.header.unpack_from(payload), payload[cls.header.size :])


@functools.cache
def _fields(kind: Any) -> list[tuple[str, str, Any]]:
    """Return each field's name, its name in the schema and its type; nothing for a plain type."""
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = list(getattr(kind, "_fields", ()))
    hints = typing.get_type_hints(kind) if names else {}
    return [(name, _camel_case(name), hints[name]) for name in names]


def _camel_case(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def _text(value: str) -> str:
    """Cap'n Proto's text is UTF-8, which a file's name that a message quotes need not be."""
    return str(value).encode(errors="replace").decode()


@functools.cache
def _writer_of(kind: Any) -> Callable[[Any], Any]:
    """Return a function that turns a `kind` into the dicts and lists that pycapnp takes."""
    if typing.get_origin(kind) in (list, tuple):
        write_item = _writer_of(typing.get_args(kind)[0])
        return lambda items: [write_item(item) for item in items]
    if not (dataclasses.is_dataclass(kind) or _fields(kind)):
        return _text if issubclass(kind, str) else typing.cast(Callable[[Any], Any], kind)
    writers = [(name, wire_name, _writer_of(hint)) for name, wire_name, hint in _fields(kind)]
    return lambda value: {wire: write(getattr(value, name)) for name, wire, write in writers}


@functools.cache
def _reader_of(kind: Any) -> Callable[[Any], Any]:
    """Return a function that turns a Cap'n Proto value into a `kind`."""
    if (sequence := typing.get_origin(kind)) in (list, tuple):
        read_item = _reader_of(typing.get_args(kind)[0])
        return lambda items: sequence(map(read_item, items))
    if not (dataclasses.is_dataclass(kind) or _fields(kind)):
        return typing.cast(Callable[[Any], Any], kind)
    make: Any = kind
    readers = [(wire_name, _reader_of(hint)) for _, wire_name, hint in _fields(kind)]
    return lambda value: make(*(read(getattr(value, name)) for name, read in readers))
