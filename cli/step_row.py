"""A tick or a lot as a record, shared by the compiled parser and the compiled formatter."""

from twinbook.engine.model.catalog import Step
from twinbook.engine.structs import Struct, i64

_MAX_I64 = 2**63 - 1


class StepRow(Struct):
    """A `Step` as compiled code reads one: `units` / 10 ** `places`."""

    units: i64
    places: i64
    max_count: i64  # the largest count of steps whose units fit an i64


def step_row(step: Step) -> tuple[int, int, int]:
    """Return the fields of a step's `StepRow`, to append to a table."""
    return step.units, step.places, _MAX_I64 // step.units
