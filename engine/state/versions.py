"""The version of the matching rules. Each difference between versions asks one of these."""

from twinbook.engine.compiler.jit import inline
from twinbook.engine.records import FIRST_RULES, TERM_FLAGS
from twinbook.engine.state.tables import State


@inline
def is_upgraded(state: State) -> bool:
    """Tell whether version 2 applies, as it does until a journal's first command names one."""
    return state.venue.rules_version != FIRST_RULES


@inline
def term_flags(state: State) -> int:
    """Return the current command's `TERM_FLAGS`, which mean nothing under version 1."""
    return state.commands[state.batch.position].flags & TERM_FLAGS if is_upgraded(state) else 0
