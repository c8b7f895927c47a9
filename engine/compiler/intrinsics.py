"""The few operations that compiled code needs and numba lacks. None of them checks anything."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, typeof_impl

from twinbook.engine.compiler.row_type import RowType, address_in, tag, view_type
from twinbook.engine.records import TEXT_BYTES, Text
from twinbook.engine.structs import Struct, StructClass

Row = TypeVar("Row", bound=Struct)
_I64 = ir.IntType(64)


@typeof_impl.register(StructClass)  # type: ignore[untyped-decorator]
def _type_of_record_class(record: type[Struct], _: Any) -> Any:
    return types.TypeRef(RowType(record))


def _view_as(_: Any, row: Any, record: Any) -> Any:
    """See the start of a row as another record."""
    view = view_type(row, record.instance_type.owner)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(view))

    return (view(row, record), generate) if view.size <= row.size else None


def _view_at(_: Any, row: Any, offset: Any, record: Any) -> Any:
    """See the part of a row that begins `offset` bytes into it as another record."""
    view = view_type(row, record.instance_type.owner)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return address_in(builder, arguments[0], arguments[1], context.get_data_type(view))

    return view(row, types.int64, record), generate


def _text_of(_: Any, row: Any) -> Any:
    """See the end of a text command or text event as its text."""
    text = view_type(row, Text)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = context.get_data_type(text)
        return address_in(builder, arguments[0], row.size - TEXT_BYTES, kind)

    return text(row), generate


def _clear(_: Any, row: Any) -> Any:
    """Zero a row."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        # LLVM would trim a memset to the fields that are not set next, and so misalign its stores.
        zeros = ir.VectorType(cgutils.int8_t, row.size)(None)
        address = address_in(builder, arguments[0], 0, zeros.type)
        tag(builder, builder.store(zeros, address, align=1), row)

    return types.void(row), generate


def _copy(_: Any, target: Any, source: Any) -> Any:
    """Copy the start of one row to the start of another: the whole of the shorter."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        content = _load_bytes(builder, arguments[1], source, min(target.size, source.size))
        address = address_in(builder, arguments[0], 0, content.type)
        tag(builder, builder.store(content, address, align=1), target)

    return types.void(target, source), generate


def _same_bytes(_: Any, first: Any, second: Any) -> Any:
    """Tell whether two rows of one size have the same content."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = zip(arguments, signature.args, strict=True)
        equal = builder.icmp_unsigned("==", *(_load_bytes(builder, *r, first.size) for r in rows))
        bits = builder.bitcast(equal, ir.IntType(first.size))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return (types.boolean(first, second), generate) if first.size == second.size else None


def _load_bytes(builder: Any, row: Any, kind: Any, size: int) -> Any:
    address = address_in(builder, row, 0, ir.VectorType(ir.IntType(8), size))
    return tag(builder, builder.load(address, align=1), kind)


def _store_word(_: Any, row: Any, offset: Any, value: Any) -> Any:
    """Set the 64-bit field that lies `offset` bytes into a row."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        address = address_in(builder, arguments[0], arguments[1], _I64)
        tag(builder, builder.store(arguments[2], address), row)

    return types.void(row, types.int64, types.int64), generate


def _load_word(_: Any, row: Any, offset: Any) -> Any:
    """Read the 64-bit field that lies `offset` bytes into a row."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = address_in(builder, arguments[0], arguments[1], _I64)
        return tag(builder, builder.load(address), row)

    return types.int64(row, types.int64), generate


def _prefetch(_: Any, row: Any, offset: Any) -> Any:
    """Start loading the cache line that lies `offset` bytes into a row."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        i32 = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, i32, i32, i32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_close, as_data = i32(0), i32(3), i32(1)
        address = address_in(builder, arguments[0], arguments[1], cgutils.int8_t)
        builder.call(function, [address, for_reading, keep_close, as_data])

    return types.void(row, types.int64), generate


def _unlikely(_: Any, condition: Any) -> Any:
    """Return a condition, having told the compiler that it seldom holds."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(cgutils.bool_t, [cgutils.bool_t, cgutils.bool_t])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(function, [arguments[0], cgutils.false_bit])

    return types.boolean(types.boolean), generate


def _choose(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return one of two numbers without a branch, for a condition that is hard to predict."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), generate


def _is_index(_: Any, number: Any, count: Any) -> Any:
    """Tell with one comparison whether `0 <= number < count`, for a count that is not negative."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.icmp_unsigned("<", *arguments)

    return types.boolean(types.int64, types.int64), generate


def _lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit; there must be one."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


def _highest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the highest set bit; there must be one."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.sub(_I64(63), builder.ctlz(arguments[0], cgutils.true_bit))

    return types.int64(types.int64), generate


def _fold_multiply(_: Any, first: Any, second: Any) -> Any:
    """Multiply to 128 bits and xor the two halves, which mixes every bit of both factors."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(factor, wide) for factor in arguments))
        high = builder.lshr(product, wide(64))
        return builder.xor(builder.trunc(high, _I64), builder.trunc(product, _I64))

    return types.int64(types.int64, types.int64), generate


if TYPE_CHECKING:

    def view_as(row: Struct, record: type[Row]) -> Row: ...

    def view_at(row: Struct, offset: int, record: type[Row]) -> Row: ...

else:
    view_as, view_at = intrinsic(_view_as), intrinsic(_view_at)

text_of: Callable[[Struct], Text] = intrinsic(_text_of)
clear: Callable[[Struct], None] = intrinsic(_clear)
copy: Callable[[Struct, Struct], None] = intrinsic(_copy)
same_bytes: Callable[[Struct, Struct], bool] = intrinsic(_same_bytes)
store_word: Callable[[Struct, int, int], None] = intrinsic(_store_word)
load_word: Callable[[Struct, int], int] = intrinsic(_load_word)
prefetch: Callable[[Struct, int], None] = intrinsic(_prefetch)
unlikely: Callable[[bool], bool] = intrinsic(_unlikely)
choose: Callable[[bool, int, int], int] = intrinsic(_choose)
is_index: Callable[[int, int], bool] = intrinsic(_is_index)
lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)
highest_bit: Callable[[int], int] = intrinsic(_highest_bit)
fold_multiply: Callable[[int, int], int] = intrinsic(_fold_multiply)
