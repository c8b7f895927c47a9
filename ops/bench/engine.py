"""The benchmark of the matcher on commands in memory, with checks of its events."""

import functools
import statistics
import time
from collections.abc import Callable

import numpy as np
import xxhash

from twinbook.engine.embedded import Engine
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.matcher import InvariantError, Matcher
from twinbook.engine.model.batches import count_commands, join_commands, number_requests
from twinbook.engine.model.catalog import Step
from twinbook.engine.records import Action, EventKind
from twinbook.engine.structs import Rows
from twinbook.ops.bench.command_times import time_each_command
from twinbook.ops.harness import venue_flow
from twinbook.ops.harness.workload import Mix, Workload

CALL_RECORDS = 2048  # enough to hide the call, and few enough for the events to stay in the cache

_REJECTIONS = [kind.value for kind in EventKind if kind.name.endswith("REJECTED")]


def split_into_calls(commands: Rows) -> list[Rows]:
    """Cut commands into pieces of about `CALL_RECORDS`, each with its text records."""
    ends = np.flatnonzero(commands["action"] != Action.TEXT.value) + 1
    return np.split(commands, ends[CALL_RECORDS - 1 : -1 : CALL_RECORDS])


def synthetic_flow(count: int, mix: Mix) -> list[Rows]:
    """Return the commands that open a market for a mix, and then its numbered flow."""
    is_venue = mix == Mix.VENUE
    symbols, accounts = (venue_flow.SYMBOLS, venue_flow.ACCOUNTS) if is_venue else (1, 1)
    catalog = venue_flow.catalog_of(symbols, accounts, Step.of("0.01"))
    flow = Workload(count, mix=mix, symbols=symbols, accounts=accounts).commands()
    number_requests(flow, 1)
    return [venue_flow.opening_commands(catalog, venue_flow.LIMITS if is_venue else {}), flow]


def measure(
    batches: list[Rows], book: str, rounds: int, show_progress: Callable[[int], None]
) -> dict[str, int | float | str]:
    """Return the figures of `bench engine`, or raise TwinbookError if a check fails."""
    commands = join_commands(batches)
    batches.clear()  # one copy is enough
    count = int(commands["request"].max(initial=0))
    if not count:
        raise InputError("there are no commands to time")
    calls = split_into_calls(commands)
    checker = EventChecker(count_commands(commands))
    matcher = Matcher(book)
    _, digest = _run(lambda call: matcher.apply(call, 0), calls, checker.observe)
    checker.conclude(matcher, count)

    durations = []
    for done in range(rounds):
        show_progress(done)
        seconds, repeated = time_calls(book, calls)
        if repeated != digest:
            raise TwinbookError("two runs of the same commands gave different events")
        durations.append(seconds)
    times, alone = time_each_command(calls, book)
    if alone.image().state_hash() != matcher.image().state_hash():
        raise TwinbookError("the commands gave another state when they ran one by one")
    return {
        "commands_per_second": round(count / statistics.median(durations)),
        "slowest_per_second": round(count / max(durations)),
        "fastest_per_second": round(count / min(durations)),
        "seconds": round(statistics.median(durations), 6),
        **times.figures("command", "ns"),
        "rounds": rounds,
        "book": book,
        "commands": count,
        "events": int(checker.kinds[: EventKind.APPLIED].sum() - checker.kinds[EventKind.TEXT]),
        "trades": int(checker.kinds[EventKind.TRADE]),
        "rejections": int(checker.kinds[_REJECTIONS].sum()),
        "resting_orders": matcher.resting_orders,
        "events_digest": digest,
    }


def time_calls(book: str, calls: list[Rows]) -> tuple[float, str]:
    """Return the time that `process` takes on a new `Engine`, and a digest of all its events."""
    process = functools.partial(Engine(accounts=(), book=book).process, copy=False)
    return _run(process, calls, lambda events: None)


def _run(
    process: Callable[[Rows], Rows], calls: list[Rows], observe: Callable[[Rows], None]
) -> tuple[float, str]:
    digest = xxhash.xxh3_128()
    seconds = 0.0
    for commands in calls:
        start = time.perf_counter()
        events = process(commands)
        seconds += time.perf_counter() - start
        digest.update(events.view(np.uint8).data)
        observe(events)
    return seconds, digest.hexdigest()


class EventChecker:
    """A tally of requests and live orders from events alone, to compare with the book."""

    def __init__(self, commands: int) -> None:
        self.kinds = np.zeros(128, np.int64)
        self._answered = np.zeros(commands + 1, np.bool_)  # by request
        self._live = np.zeros(commands + 1, np.bool_)  # by the venue's number for an order

    def observe(self, events: Rows) -> None:
        """Take the next events into account."""
        kind = events["kind"]
        self.kinds += np.bincount(kind, minlength=len(self.kinds))
        trades = kind == EventKind.TRADE.value
        ended = (kind == EventKind.CANCELLED.value) | trades & (events["leaves"] == 0)
        self._answered[events["request"]] = True
        self._live[events["order"][kind == EventKind.ACCEPTED.value]] = True
        self._live[events["order"][ended]] = False
        self._live[events["maker_order"][trades & (events["maker_leaves"] == 0)]] = False

    def conclude(self, matcher: Matcher, requests: int) -> None:
        """Raise TwinbookError unless every request was answered and the book matches the events."""
        unanswered = np.flatnonzero(~self._answered[1 : requests + 1])
        if len(unanswered):
            raise TwinbookError(f"command {unanswered[0] + 1} caused no event")
        live = np.count_nonzero(self._live)
        if live != matcher.resting_orders:
            raise TwinbookError(
                f"the events leave {live} orders live, but the book holds {matcher.resting_orders}"
            )
        try:
            matcher.check_invariants()
        except InvariantError as error:
            raise TwinbookError(f"the book is broken {error}") from None
