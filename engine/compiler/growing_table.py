"""A list of records that compiled code can read."""

from typing import Any

import numpy as np

from twinbook.engine.structs import Struct


class GrowingTable:
    """An append-only list of records. `rows` is always the array of all that has been appended."""

    def __init__(self, record: type[Struct]) -> None:
        self._memory = self.rows = record.zeros(0)

    def append(self, row: Any) -> None:
        """Add a row, given as a record or a tuple."""
        count = len(self.rows)
        if count == len(self._memory):
            self._memory = np.resize(self._memory, 2 * count + 1)
        self._memory[count] = row
        self.rows = self._memory[: count + 1]
