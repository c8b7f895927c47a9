"""Named numpy arrays that compiled code reaches through one pointer.

A `Memory` subclass annotates its tables (`orders: Table[Order]`) and its single rows
(`venue: Venue`). Python owns the arrays and keeps their addresses in a directory, and compiled code
reads `state.orders[index].qty` from there. One pointer compiles several times faster than a tuple
of arrays, and costs nothing to pass. Single rows, and tables of a fixed length
(`Annotated[Table[Hint], 64]`), lie in the directory itself, so reaching one takes no register.
"""

import ctypes
import functools
import operator
import typing
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

from twinbook.engine.compiler.growth import lengthen
from twinbook.engine.compiler.intrinsics import Row
from twinbook.engine.compiler.jit import entry
from twinbook.engine.compiler.row_type import RowType, address_in, tag
from twinbook.engine.structs import Rows, Struct, Table

_I64 = ir.IntType(64)
WORD_BYTES = 8
CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
OUTPUT_FULL, PAUSE = 0, 1  # why compiled code calls back
OUTPUT = "events"  # the one table that can move while compiled code runs


class MemoryField(NamedTuple):
    """A table or a single row of a `Memory`."""

    position: int  # in the directory: of its rows if it has a length, or else of address and length
    record: type[Struct]
    is_table: bool
    length: int | None

    @property
    def end(self) -> int:
        """The position after it."""
        size = 2 * WORD_BYTES if self.length is None else self.length * self.record.dtype.itemsize
        return self.position + -(-size // WORD_BYTES)


@functools.cache
def members(memory: type["Memory"]) -> dict[str, MemoryField]:
    """Return the tables and single rows that a `Memory` subclass declares."""
    found: dict[str, MemoryField] = {}
    position = 1
    for name, annotated in typing.get_type_hints(memory, include_extras=True).items():
        is_fixed = typing.get_origin(annotated) is Annotated
        hint, length = typing.get_args(annotated) if is_fixed else (annotated, None)
        is_table = typing.get_origin(hint) is Table
        record = typing.get_args(hint)[0] if is_table else hint
        if isinstance(record, type) and issubclass(record, Struct):
            found[name] = MemoryField(position, record, is_table, length if is_table else 1)
            position = found[name].end
    return found


class Memory:
    """A set of named arrays, and the directory of their addresses that compiled code reads.

    A table that can grow has one row at first. Directory entry 0 is a callback, which by
    default grows the output and declines every pause.
    """

    _numba_type_: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        cls._numba_type_ = _MemoryType(cls)

    def __init__(self) -> None:
        self.arrays: dict[str, Rows] = {}
        self.members = members(self._numba_type_.memory)
        self.directory = np.zeros(max(each.end for each in self.members.values()), np.int64)
        self.address: int = self.directory.ctypes.data
        for name, member in self.members.items():
            if member.length is None:
                self.attach(name, member.record.zeros(1))
            else:
                words = self.directory[member.position : member.end]
                self.arrays[name] = np.frombuffer(words, member.record.dtype, member.length)
        # The callback must not refer to `self`, or only the cycle collector could free the arrays.
        output = self.members[OUTPUT].position
        self._grow = CALLBACK(
            functools.partial(_double_output, self.arrays, self.directory, output)
        )
        self.directory[0] = ctypes.cast(self._grow, ctypes.c_void_p).value or 0

    def attach(self, name: str, rows: Rows) -> None:
        """Make `rows`, which must be contiguous, the table of that name. A fixed one is copied."""
        if self.members[name].length is None:
            self.arrays[name] = rows
            _enter(self.directory, self.members[name].position, rows)
        else:
            self.arrays[name].view(np.uint8)[:] = rows.view(np.uint8)

    def reserve(self, name: str, length: int) -> None:
        """Lengthen a table that is shorter than `length`: twofold, if there is memory for that."""
        present = len(self.arrays[name])
        if present < length:
            try:
                lengthen(self.arrays, name, max(length, 2 * present))
            except MemoryError:
                lengthen(self.arrays, name, length + present // 16)
            self.attach(name, self.arrays[name])

    def row(self, name: str) -> Any:
        """Return a single row for Python to read or write, by field name."""
        return self.arrays[name][0]


@entry
def address_of(rows: Rows) -> int:
    """Return where an array begins, several times faster than numpy does."""
    return int(rows.ctypes.data)


def _enter(directory: Rows, position: int, rows: Rows) -> None:
    directory[position] = rows.ctypes.data
    directory[position + 1] = len(rows)


def _double_output(arrays: dict[str, Rows], directory: Rows, position: int, reason: int) -> int:
    if reason == PAUSE:
        return 1
    try:
        lengthen(arrays, OUTPUT, 2 * len(arrays[OUTPUT]))
    except MemoryError:
        return 0
    _enter(directory, position, arrays[OUTPUT])
    return 1


class _MemoryType(types.Type):  # type: ignore[misc]
    """numba's type for one `Memory` subclass."""

    def __init__(self, memory: type[Memory]) -> None:
        self.memory = memory
        super().__init__(f"{memory.__module__}.{memory.__name__}")


class _TableType(types.Type):  # type: ignore[misc]
    """numba's type for a table of one record."""

    def __init__(self, row: Any) -> None:
        self.row = row
        super().__init__(f"Table({row})")


@register_model(_MemoryType)
class _MemoryModel(models.PrimitiveModel):  # type: ignore[misc]
    """The compiled form of a `Memory`: a pointer to its directory."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _I64.as_pointer())


@register_model(_TableType)
class _TableModel(models.StructModel):  # type: ignore[misc]
    """The compiled form of a table: its address and its length."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("first", types.voidptr), ("length", types.int64)])


def _unbox_memory(_: Any, memory: Any, call: Any) -> Any:
    address = call.pyapi.object_getattr_string(memory, "address")
    pointer = call.pyapi.long_as_voidptr(address)
    call.pyapi.decref(address)
    return NativeValue(call.builder.bitcast(pointer, _I64.as_pointer()))


def _attribute_type(kind: Any, name: str) -> Any:
    """Type a table, a single row, or a module of compiled functions that the class names."""
    if member := members(kind.memory).get(name):
        row = RowType(member.record)
        return _TableType(row) if member.is_table else row
    module = getattr(kind.memory, name, None)
    return types.Module(module) if isinstance(module, ModuleType) else None


@infer_getattr
class _MemoryAttributes(AttributeTemplate):  # type: ignore[misc]
    key = _MemoryType
    generic_resolve = staticmethod(_attribute_type)


def _load_attribute(context: Any, builder: Any, kind: Any, directory: Any, name: str) -> Any:
    member = members(kind.memory).get(name)
    if member is None:
        return context.get_dummy_value()

    def load(position: int, as_type: Any) -> Any:
        address = builder.gep(directory, [_I64(position)])
        value = builder.load(builder.bitcast(address, as_type.as_pointer()))
        if name != OUTPUT:
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return tag(builder, value, RowType(Struct))  # only a callback changes the directory

    result = _attribute_type(kind, name)
    offset = WORD_BYTES * member.position
    if not member.is_table:
        return address_in(builder, directory, offset, context.get_data_type(result))
    if member.length is None:
        fields = [load(member.position, cgutils.voidptr_t), load(member.position + 1, _I64)]
    else:
        fields = [address_in(builder, directory, offset, cgutils.int8_t), _I64(member.length)]
    return cgutils.make_anonymous_struct(builder, fields)


def _type_row(_: Any) -> Any:
    def typer(table: Any, index: Any) -> Any:
        fits = isinstance(table, _TableType) and isinstance(index, types.Integer)
        return table.row if fits else None

    return typer


def _load_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first, length = cgutils.unpack_tuple(builder, arguments[0], 2)
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    if numba.config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, index, length)
    row_pointer = context.get_value_type(signature.return_type)
    return builder.gep(builder.bitcast(first, row_pointer), [index])


def _type_length(_: Any) -> Any:
    return lambda table: types.int64 if isinstance(table, _TableType) else None


def _load_length(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


def _call_back(reason: int) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        callback = ir.FunctionType(_I64, [_I64]).as_pointer()
        return builder.call(builder.inttoptr(builder.load(arguments[0]), callback), [_I64(reason)])

    return generate


def _grow_output(_: Any, memory: Any) -> Any:
    """Have the full output table grown or drained, which leaves its rows dangling. Zero if not."""
    return types.int64(memory), _call_back(OUTPUT_FULL)


def _offer_pause(_: Any, memory: Any) -> Any:
    """Let the caller do something else for a while. Zero if it has given up."""
    return types.int64(memory), _call_back(PAUSE)


def _rows_in(_: Any, data: Any, record: Any) -> Any:
    """See a contiguous buffer of bytes as a table, which spares the caller a numpy array."""
    row = numba.from_dtype(record.instance_type.owner.dtype)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        buffer = context.make_array(data)(context, builder, arguments[0])
        size = builder.mul(buffer.nitems, buffer.itemsize)
        fields = [
            builder.bitcast(buffer.data, cgutils.voidptr_t),
            builder.udiv(size, _I64(row.size)),
        ]
        return cgutils.make_anonymous_struct(builder, fields)

    return _TableType(row)(data, record), generate


if TYPE_CHECKING:

    def rows_in(data: bytes | memoryview | Rows, record: type[Row]) -> Table[Row]: ...

else:
    rows_in = intrinsic(_rows_in)

grow_output: Callable[[Memory], int] = intrinsic(_grow_output)
offer_pause: Callable[[Memory], int] = intrinsic(_offer_pause)

unbox(_MemoryType)(_unbox_memory)
lower_getattr_generic(_MemoryType)(_load_attribute)
type_callable(operator.getitem)(_type_row)
lower_builtin(operator.getitem, _TableType, types.Integer)(_load_row)
type_callable(len)(_type_length)
lower_builtin(len, _TableType)(_load_length)
