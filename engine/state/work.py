"""The count of work that makes no events, such as a search. No event depends on it.

A step is one order or one level looked at. After each stretch of steps the matcher offers its
caller a pause, and names the account that was at work just then.
"""

from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.compiler.memory import offer_pause
from twinbook.engine.state.tables import State

STEPS_PER_COMMAND = 16  # about what a plain command costs a node
STEPS_PER_PAUSE = 16_384


@inline
def spend(state: State, account: int, steps: int) -> None:
    """Count steps that an account's order has caused."""
    state.batch.steps += steps
    if unlikely(state.batch.steps >= STEPS_PER_PAUSE):
        _pause(state, account)


@compiled
def _pause(state: State, account: int) -> None:
    state.batch.payer = account
    if not offer_pause(state):
        raise RuntimeError("the batch was abandoned")
    state.batch.steps = 0
