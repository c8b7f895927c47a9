"""Delta debugging of a failing case, until no single command can be left out."""

from collections.abc import Callable

import numpy as np
from xxhash import xxh3_128_digest

from twinbook.engine.structs import Rows
from twinbook.ops.audit.case import Case
from twinbook.ops.audit.trials import TrialFailure

Trial = Callable[[Case], TrialFailure | None]

_FIXED = -1


class Shrinker:
    """A search for a minimal failing case. `case` is the smallest so far that shows `failure`."""

    def __init__(
        self, case: Case, failure: TrialFailure, trial: Trial, progress: Callable[[int], None]
    ) -> None:
        self.case = case.first(failure.commands)
        self.failure = failure
        self._trial = trial
        self._progress = progress
        self._tried = {_key_of(self.case)}

    def run(self) -> None:
        """Leave out early commands, what an order file lacks, instruments, orders and commands.

        At first an order goes with all its commands: a cancel left out alone keeps its order in the
        book, which changes all that follows.
        """
        size = None
        while size != len(self.case):
            size = len(self.case)
            self._replace_prefix()
            self._attempt(self.case.select(self.case.is_request | self.case.is_market))
            if self.case.times.any():
                self._attempt(self.case.at_time_zero())
            self._leave_out(self.case.field("instrument"), self.case.is_request)
            self._leave_out(self.case.order_keys(), self.case.is_request)
            self._leave_out(np.arange(len(self.case)), ~self.case.is_essential)

    def _replace_prefix(self) -> None:
        """Replace the early commands by the book that they left, keeping ever more of the end.

        Each fill changes what the next finds, so a failure can depend on thousands of commands of
        which no part may be left out.
        """
        requests = np.count_nonzero(self.case.is_request)
        for power in range(0, (len(self.case) - 1).bit_length(), 2):
            case = self.case.restarted_at(len(self.case) - 2**power)
            if np.count_nonzero(case.is_request) < requests and self._attempt(case):
                return

    def _leave_out(self, keys: Rows, removable: Rows) -> None:
        """Try without each half of the groups that share a key, then each quarter, and so on."""
        groups = np.full(len(keys), _FIXED)
        _, firsts, numbers = np.unique(keys[removable], return_index=True, return_inverse=True)
        groups[removable] = np.argsort(np.argsort(firsts))[numbers]  # in order of appearance
        for shift in reversed(range(len(firsts).bit_length())):
            for chunk in np.unique(groups[groups != _FIXED] >> shift).tolist():
                keep = groups >> shift != chunk
                if keep.any() and not keep.all() and self._attempt(self.case.select(keep)):
                    groups = groups[keep][: len(self.case)]

    def _attempt(self, case: Case) -> bool:
        key = _key_of(case)
        if key in self._tried:  # a user's test may be slow
            return False
        self._tried.add(key)
        if failure := self._trial(case):
            self.case, self.failure = case.first(failure.commands), failure
            self._progress(len(self.case))
        return failure is not None


def _key_of(case: Case) -> bytes:
    return xxh3_128_digest(case.records.data) + xxh3_128_digest(case.times.data)
