"""The three decorators that compile a function.

All go without reference counting, so compiled code cannot allocate, and without Python's checks on
division. Only `NUMBA_BOUNDSCHECK=1` checks indices: validate a field before it becomes one.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types

from twinbook.engine.compiler.cache import SourceKeyedCache
from twinbook.engine.compiler.collector import collector_paused
from twinbook.engine.compiler.linking import HelperCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def inline(function: Function) -> Function:
    """Compile a small or hot helper into each of its callers."""
    return _internal(function, forceinline=True)


def compiled(function: Function) -> Function:
    """Compile a helper that is large or seldom run."""
    return _internal(function, forceinline=False)


def entry(function: Function) -> Function:
    """Compile a function that only Python calls. It releases the GIL, and is kept on disk."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    compile_unlocked = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        if signature in dispatcher.overloads:
            return dispatcher.overloads[signature].entry_point
        dispatcher._cache = SourceKeyedCache(function, signature)
        # Compiling makes millions of lasting objects.
        with dispatcher._cache.locked(), collector_paused():
            return compile_unlocked(signature)

    dispatcher.compile = compile_once
    return cast(Function, dispatcher)


def specialize(function: Function, *examples: Any) -> Function:
    """Return an entry's code for arguments like these, which spares each call a choice by type.

    The result does not check that an array or a `Memory` is of the same kind as its example.
    """
    signature = tuple(map(numba.typeof, examples))
    return cast(Function, cast(Any, function).compile(signature))


def _internal(function: Function, forceinline: bool) -> Function:
    options = {"forceinline": forceinline, "no_cpython_wrapper": True, **_OPTIONS}
    dispatcher = numba.njit(pipeline_class=HelperCompiler, **options)(function)
    find_template = dispatcher.get_call_template

    def find_widened(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return find_template(tuple(map(_widen, arguments)), keywords)

    dispatcher.get_call_template = find_widened
    return cast(Function, dispatcher)


def _widen(kind: Any) -> Any:
    """Pass every signed integer and enum as int64, so that a helper is compiled only once."""
    kind = types.unliteral(kind)
    signed = isinstance(kind, types.Integer) and kind.signed
    return types.int64 if signed or isinstance(kind, types.IntEnumMember) else kind
