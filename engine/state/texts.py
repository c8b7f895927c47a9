"""The pool of names and text ids, filled from the text records that come before a command."""

from twinbook.engine.compiler.intrinsics import copy, text_of
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.state.pool import NIL, give_back, take
from twinbook.engine.state.tables import State


@inline
def take_text(state: State, column: int) -> int:
    """Copy the current command's text for a column to a new row of `texts`; NIL if it has none."""
    return NIL if state.batch.texts == 0 else _take_text(state, column)


@inline
def release_text(state: State, name: int) -> None:
    """Free a row of `texts`, unless it is NIL."""
    if name != NIL:
        give_back(state.text_pool, state.texts, name)


@compiled
def _take_text(state: State, column: int) -> int:
    batch = state.batch
    for position in range(batch.position - batch.texts, batch.position):
        if state.commands[position].column == column:
            name = take(state.text_pool, state.texts)
            copy(state.texts[name], text_of(state.commands[position]))
            return name
    return NIL
