"""Integers of 512 bits for compiled code, which hold any sum of products that the rules form.

`wide(price) * qty` is wide, and so is any sum, difference or quotient with a wide operand. LLVM
leaves out the words that cannot matter, so a 128-bit sum costs what one would expect.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from twinbook.engine.compiler.row_type import tag
from twinbook.engine.structs import Struct, Words, i64

_WIDE = ir.IntType(512)
_I64 = ir.IntType(64)


class WideRow(Words):
    """A wide number in memory."""


class HalfWideRow(Struct):
    """A wide number in memory that is not negative, and has 256 bits at most."""

    word0: i64
    word1: i64
    word2: i64
    word3: i64


class _WideType(types.Type):  # type: ignore[misc]
    pass


_wide = _WideType("wide")


@register_model(_WideType)
class _WideModel(models.PrimitiveModel):  # type: ignore[misc]
    """The compiled form of a 512-bit integer."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WIDE)


def _define(operation: Any, result: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Give an operator a wide left operand, and a right one that is wide or a signed integer."""

    def typer(left: Any, right: Any) -> Any:
        fits = left == _wide and isinstance(right, _WideType | types.Integer)
        return result if fits else None

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return emit(builder, arguments[0], builder.sext(arguments[1], _WIDE))

    type_callable(operation)(lambda _: typer)
    lower_builtin(operation, _WideType, _WideType)(generate)
    lower_builtin(operation, _WideType, types.Integer)(generate)


def _divide(builder: Any, dividend: Any, divisor: Any) -> Any:
    """Divide numbers that are not negative: in one instruction if both fit in a word."""
    quotient = cgutils.alloca_once(builder, _WIDE)
    largest = _WIDE(2**_I64.width - 1)
    are_short = builder.icmp_unsigned("<=", builder.or_(dividend, divisor), largest)
    with builder.if_else(are_short, likely=True) as (short, long):
        with short:
            words = (builder.trunc(each, _I64) for each in (dividend, divisor))
            builder.store(builder.zext(builder.udiv(*words), _WIDE), quotient)
        with long:
            builder.store(builder.udiv(_hide_size(builder, dividend), divisor), quotient)
    return builder.load(quotient)


def _hide_size(builder: Any, number: Any) -> Any:
    """Hide from LLVM how small a number is.

    It would turn a division of 128 bits into a call of a library that compiled code cannot reach.
    """
    zero = builder.asm(ir.FunctionType(_I64, [_I64]), "", "=r,0", [_I64(0)], side_effect=False)
    top = builder.shl(builder.zext(zero, _WIDE), _WIDE(_WIDE.width - _I64.width))
    return builder.or_(number, top)


_define(operator.add, _wide, ir.IRBuilder.add)
_define(operator.sub, _wide, ir.IRBuilder.sub)
_define(operator.mul, _wide, ir.IRBuilder.mul)
_define(operator.floordiv, _wide, _divide)
_define(operator.gt, types.boolean, lambda builder, *pair: builder.icmp_signed(">", *pair))


def _widen(_: Any, number: Any) -> Any:
    """Make an integer wide."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.sext(arguments[0], _WIDE)

    return _wide(types.int64), generate


def _widen_unsigned(_: Any, number: Any) -> Any:
    """Make an integer wide that is not negative, which spares a product the words of its sign."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.zext(arguments[0], _WIDE)

    return _wide(types.int64), generate


def _narrow(_: Any, number: Any) -> Any:
    """Return a wide number that fits as an ordinary one."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.trunc(arguments[0], _I64)

    return types.int64(_wide), generate


def _exceeds(_: Any, number: Any, limit: Any) -> Any:
    """Tell whether a wide number that is not negative is more than one of 128 bits at most.

    It does what `>` does, but LLVM would compare every word for that.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        is_large = builder.icmp_unsigned("!=", builder.lshr(arguments[0], _WIDE(128)), _WIDE(0))
        halves = (builder.trunc(each, ir.IntType(128)) for each in arguments)
        return builder.or_(is_large, builder.icmp_unsigned(">", *halves))

    return types.boolean(_wide, _wide), generate


def _join(_: Any, high: Any, low: Any) -> Any:
    """Make a wide number from the halves of a 128-bit one."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        upper = builder.shl(builder.sext(arguments[0], _WIDE), _WIDE(64))
        return builder.or_(upper, builder.zext(arguments[1], _WIDE))

    return _wide(types.int64, types.int64), generate


def _join_unsigned(_: Any, high: Any, low: Any) -> Any:
    """Do what `join` does for a number that is not negative, as `unsigned` does for `wide`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        upper, lower = (builder.zext(half, _WIDE) for half in arguments)
        return builder.or_(builder.shl(upper, _WIDE(64)), lower)

    return _wide(types.int64, types.int64), generate


def _split(_: Any, number: Any) -> Any:
    """Return the high and the low half of a number that fits in 128 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = builder.ashr(arguments[0], _WIDE(64)), arguments[0]
        words = [builder.trunc(half, _I64) for half in halves]
        return context.make_tuple(builder, signature.return_type, words)

    return types.UniTuple(types.int64, 2)(_wide), generate


def _load(_: Any, row: Any) -> Any:
    """Read a `WideRow` or a `HalfWideRow`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = builder.bitcast(arguments[0], ir.IntType(8 * row.size).as_pointer())
        return builder.zext(tag(builder, builder.load(address, align=8), row), _WIDE)

    return _wide(row), generate


def _store(_: Any, row: Any, number: Any) -> Any:
    """Write a `WideRow` or a `HalfWideRow`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        value = builder.trunc(arguments[1], ir.IntType(8 * row.size))
        address = builder.bitcast(arguments[0], value.type.as_pointer())
        tag(builder, builder.store(value, address, align=8), row)

    return types.void(row, _wide), generate


wide: Callable[[int], int] = intrinsic(_widen)
unsigned: Callable[[int], int] = intrinsic(_widen_unsigned)
narrow: Callable[[int], int] = intrinsic(_narrow)
exceeds: Callable[[int, int], bool] = intrinsic(_exceeds)
join: Callable[[int, int], int] = intrinsic(_join)
join_unsigned: Callable[[int, int], int] = intrinsic(_join_unsigned)
split: Callable[[int], tuple[int, int]] = intrinsic(_split)
load: Callable[[WideRow | HalfWideRow], int] = intrinsic(_load)
store: Callable[[WideRow | HalfWideRow, int], None] = intrinsic(_store)
