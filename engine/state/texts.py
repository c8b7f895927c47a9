"""The pool of names and text ids, filled from the text records that come before a command."""

from twinbook.engine.compiler.intrinsics import copy, text_of
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Action
from twinbook.engine.state.pool import NIL, give_back, take
from twinbook.engine.state.tables import State

NO_TEXT = -1


@inline
def first_record(state: State, position: int) -> int:
    """Return where a command begins, which is at the first of any text records before it."""
    while position > 0 and state.commands[position - 1].action == Action.TEXT:
        position -= 1
    return position


@inline
def keep_text(state: State, position: int) -> int:
    """Copy a text record's text to a new row of `texts`. For NO_TEXT, return NIL."""
    if position == NO_TEXT:
        return NIL
    name = take(state.text_pool, state.texts)
    copy(state.texts[name], text_of(state.commands[position]))
    return name


@compiled
def find_text(state: State, column: int) -> int:
    """Return where the current command's first text record for a column is, or NO_TEXT."""
    for position in range(first_record(state, state.batch.position), state.batch.position):
        if state.commands[position].column == column:
            return position
    return NO_TEXT


@compiled
def take_text(state: State, column: int) -> int:
    """Copy the current command's text for a column to a new row of `texts`; NIL if it has none."""
    return keep_text(state, find_text(state, column))


@inline
def release_text(state: State, name: int) -> None:
    """Free a row of `texts`, unless it is NIL."""
    if name != NIL:
        give_back(state.text_pool, state.texts, name)
