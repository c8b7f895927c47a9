"""Trials of a case on the engine, to see whether the case still fails.

An engine whose state is broken may go on to crash or to loop before it is checked, so each
trial runs in a process of its own, and a crash there counts as a failure.
"""

import faulthandler
import mmap
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple, NoReturn

from twinbook.engine.matcher import BOOKS, Matcher, warm_up
from twinbook.engine.records import Command, Event
from twinbook.engine.slicer import Slicer
from twinbook.engine.structs import Rows
from twinbook.ops.audit.case import Case
from twinbook.ops.audit.event_comparer import EventComparer

SEARCH_STRIDES = (32_768, 1024, 32, 1)  # a fault that disappears again is missed by the longer ones
CHECKS_PER_TRIAL = 4
NARROWING = 8
CPU_S = 0.5  # for one stride, with CPU_S_PER_COMMAND for each command and hidden slice of the case
CPU_S_PER_COMMAND = 5e-6


class TrialFailure(NamedTuple):
    """A failure, and how many of a case's first commands are enough to show it."""

    commands: int
    what: str


class EngineTrial:
    """A trial that looks for a broken invariant, a difference between the books, or either."""

    def __init__(self, book: str, invariants: bool, all_books: bool) -> None:
        self._books = [book, *(other for other in BOOKS if all_books and other != book)]
        self._invariants = invariants
        for each in self._books:  # compile once, and not in each trial
            warm_up(each)
            list(Slicer(Matcher(each)).run(Command.zeros(0), 0))
            if invariants:
                Matcher(each).check_invariants()

    def __call__(self, case: Case) -> TrialFailure | None:
        """Try a part of a failing case, checking only now and then."""
        return self._pinpoint(case, max(1, len(case) // CHECKS_PER_TRIAL))

    def search(self, case: Case) -> TrialFailure | None:
        """Try a whole journal, checking ever more often until something is found."""
        strides = SEARCH_STRIDES if self._invariants else SEARCH_STRIDES[:1]
        return next(filter(None, (self._pinpoint(case, stride) for stride in strides)), None)

    def _pinpoint(self, case: Case, stride: int) -> TrialFailure | None:
        """Narrow a failure down to its command, so that the state before that one is good."""
        failure = self._try(case, stride)
        while failure and stride > 1:
            good, stride = max(0, failure.commands - stride), max(1, stride // NARROWING)
            failure = self._try(case.first(failure.commands), stride, good) or failure
        return failure

    def _try(self, case: Case, stride: int, good: int = 0) -> TrialFailure | None:
        allowed_s = CPU_S + CPU_S_PER_COMMAND * (len(case) + case.hidden_slices())
        with mmap.mmap(-1, mmap.PAGESIZE) as shared:

            def reach(count: int) -> None:
                shared[:8] = count.to_bytes(8)
                signal.setitimer(signal.ITIMER_VIRTUAL, allowed_s)

            if (child := os.fork()) == 0:
                _run_and_exit(
                    lambda: self._run(case, _strides(good, len(case), stride), reach), shared
                )
            try:
                status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            except BaseException:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
                raise
            reached, what = (
                int.from_bytes(shared[:8]),
                shared[8:].rstrip(b"\0").decode(errors="replace"),
            )
        if status < 0:
            hung = -status == signal.SIGVTALRM
            what = (
                "the engine hangs" if hung else f"the engine dies of {signal.Signals(-status).name}"
            )
        return TrialFailure(reached, what) if status else None

    def _run(
        self, case: Case, strides: Iterable[tuple[int, int]], reach: Callable[[int], None]
    ) -> None:
        matchers = [Matcher.for_journal(book) for book in self._books]
        slicers = [Slicer(matcher) for matcher in matchers]
        for start, stop in strides:
            reach(stop)
            if seq := _first_difference(slicers, list(case.batches(start, stop))):
                reach(seq)
                raise AssertionError(f"the books give different events at command {seq}")
            if self._invariants:
                matchers[0].check_invariants()
        if len(matchers) > 1 and len({each.state_hash() for each in matchers}) > 1:
            raise AssertionError(f"the books differ in state at command {len(case)}")


def _first_difference(slicers: list[Slicer], batches: list[tuple[Rows, int]]) -> int | None:
    """Run batches on every book, and return the first command at which their events differ."""
    ours, *others = (_events(slicer, batches) for slicer in slicers)
    comparers = [EventComparer(partial(next, theirs, None)) for theirs in others]
    for events in ours:
        for comparer in comparers:
            if seq := comparer.first_difference(events, slicers[0].completed):
                return seq
    return None


def _events(slicer: Slicer, batches: list[tuple[Rows, int]]) -> Iterator[Rows]:
    for batch in batches:
        yield from slicer.run(*batch)
    yield Event.zeros(0)  # so that the last commands are compared even if they have no event


def _strides(good: int, count: int, stride: int) -> Iterable[tuple[int, int]]:
    return pairwise(sorted({0, *range(good, count, stride), count}))


def _run_and_exit(run: Callable[[], None], shared: mmap.mmap) -> NoReturn:
    status = 1
    try:
        faulthandler.disable()
        run()
        status = 0
    except Exception as error:
        what = (str(error) or repr(error)).encode()[: len(shared) - 8]
        shared[8 : 8 + len(what)] = what
    finally:
        os._exit(status)
