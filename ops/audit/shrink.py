"""Cuts a failing case down, by delta debugging, until no one command can be left out."""

from collections.abc import Callable

import numpy as np
from xxhash import xxh3_128_digest

from twinbook.engine.structs import Rows
from twinbook.ops.audit.case import NUMBERING, SETTINGS, Case
from twinbook.ops.audit.trials import TrialFailure

Trial = Callable[[Case], TrialFailure | None]

_FIXED = -1


class Shrinker:
    """`case` is always the smallest so far that shows `failure`."""

    def __init__(
        self, case: Case, failure: TrialFailure, trial: Trial, progress: Callable[[int], None]
    ) -> None:
        self.case = case.first(failure.commands)
        self.failure = failure
        self._trial = trial
        self._progress = progress
        self._tried = {_key_of(self.case)}

    def run(self) -> None:
        """Leave out the past, what an order file cannot say, instruments, orders and commands.

        An order goes with its whole life at first: a cancel left out alone keeps its order in the
        book, which changes all that follows.
        """
        size = None
        while size != len(self.case):
            size = len(self.case)
            self._forget_the_past()
            self._attempt(self.case.select(self.case.is_request | self.case.is_among(SETTINGS)))
            if self.case.times.any():
                self._attempt(self.case.timeless())
            self._leave_out(self.case.field("instrument"), self.case.is_request)
            self._leave_out(self.case.order_keys(), self.case.is_request)
            self._leave_out(np.arange(len(self.case)), ~self.case.is_among(NUMBERING))

    def _forget_the_past(self) -> None:
        """Put the book that the early commands left in their place, keeping ever more of the end.

        Each fill changes what the next finds, so a failure can depend on thousands of commands of
        which no part may be left out.
        """
        requests = np.count_nonzero(self.case.is_request)
        for power in range(0, (len(self.case) - 1).bit_length(), 2):
            case = self.case.restarted_at(len(self.case) - 2**power)
            if np.count_nonzero(case.is_request) < requests and self._attempt(case):
                return

    def _leave_out(self, keys: Rows, may_go: Rows) -> None:
        """Try without each half of the groups that share a key, then each quarter, and so on."""
        groups = np.full(len(keys), _FIXED)
        _, firsts, numbers = np.unique(keys[may_go], return_index=True, return_inverse=True)
        groups[may_go] = np.argsort(np.argsort(firsts))[numbers]  # in order of appearance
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
