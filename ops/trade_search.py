"""The search of a live venue's events for a trade, and for the other trades of its match.

The matcher keeps no trades, but a client may begin at any earlier command, and trade ids rise with
the commands. So the search steps back ever further until it begins before the trade, and then reads
forwards. It holds one delivery of events and one match at a time.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twinbook.engine.errors import InputError, TwinbookError, Unavailable
from twinbook.engine.model.batches import join_events
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import Event, EventFlag, EventKind
from twinbook.engine.structs import Rows
from twinbook.gateway.client.admin import ask
from twinbook.gateway.client.blocking import Client
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.security import dialling_context
from twinbook.ops.venue import TIMEOUT_S, Venue
from twinbook.replication.messages.admin import EARLIEST, AskSnapshotItem, SnapshotItem
from twinbook.replication.transport.handshake import Refusal

FIRST_STEP_COMMANDS = 2**16
STEP_FACTOR = 4
READ_WAIT_S = 0.2
PROGRESS_EVERY_S = 5.0


class UnknownTrade(InputError):
    """The error for a trade id that a partition has not yet given out."""


class Match(NamedTuple):
    """The trades that stand or fall together, each as its event record after its text records."""

    trades: list[Rows]
    catalog: Catalog


class MatchFinder:
    """A reader of the operator's events that picks out the match of one trade.

    A trade on a spread makes each of its parties owe every leg, and a trade on a leg pays that off.
    A match ends where nothing is owed, which for two outright orders is at once.
    """

    def __init__(self, trade_id: int) -> None:
        self._trade_id = trade_id
        self._held = Event.zeros(0)  # a match that has not ended, or the texts of the next event
        self._ratios = np.zeros(0, np.int64)  # of each instrument's legs, added up
        self.first_id = self.last_id = 0  # among the trades that it has read

    def read(self, events: Rows, catalog: Catalog) -> list[Rows] | None:
        """Go on with some events, of which the very first begins a command. Return the match."""
        rows = join_events([self._held, events])
        kinds = rows["kind"]
        at = np.flatnonzero(kinds == EventKind.TRADE.value)
        ids, done = rows["trade_id"][at], 0
        if len(at):
            self.first_id, self.last_id = self.first_id or int(ids[0]), int(ids[-1])
            ends = np.flatnonzero(self._owed(rows[at], catalog) == 0) + 1
            ended_before = int(np.searchsorted(ids[ends - 1], self._trade_id))
            if ids[0] <= self._trade_id and ended_before < len(ends):
                start = ends[ended_before - 1] if ended_before else 0
                match = at[start : ends[ended_before]]
                return [rows[_first_text(kinds, row) : row + 1].copy() for row in match]
            done = ends[-1] if len(ends) else 0
        self._held = rows[_first_text(kinds, at[done] if done < len(at) else len(rows)) :].copy()
        return None

    def _owed(self, trades: Rows, catalog: Catalog) -> Rows:
        """Return the lots that are owed after each trade. A sum that wraps still returns to 0."""
        if added := catalog.instruments[len(self._ratios) :]:
            ratios = [sum(abs(leg.ratio) for leg in each.legs) for each in added]
            self._ratios = np.concatenate([self._ratios, ratios])

        def has(flag: EventFlag) -> Rows:
            return np.where(trades["flags"] & flag.value, 1, 0)

        parties = 2 - has(EventFlag.TAKER_HIDDEN) - has(EventFlag.MAKER_HIDDEN)
        paying = has(EventFlag.TAKER_LEG) + has(EventFlag.MAKER_LEG)
        return np.cumsum(trades["qty"] * (parties * self._ratios[trades["instrument"]] - paying))


def find_match(pair: Venue, trade_id: int, until: int, report: Callable[[str], None]) -> Match:
    """Find a trade in one partition, among the commands through `until`.

    It raises UnknownTrade, or InputError if the journal no longer reaches back to the trade.
    """
    step, floor, cause = FIRST_STEP_COMMANDS, 0, ""
    earliest = latest = 0  # trade ids
    while until > floor:
        after, finder = max(floor, until - step), MatchFinder(trade_id)
        try:
            with pair.connect_as_operator(after=after, whole_commands=False) as reader:
                if trades := _read_until(reader, finder, trade_id, until, report):
                    return Match(trades, reader.catalog)
        except Refusal as refusal:
            if (floor := _earliest_snapshot(pair)) <= after:
                raise
            cause = str(refusal)
            continue
        if 0 < finder.last_id < trade_id:
            latest = finder.last_id
            break
        until, step, earliest = after, step * STEP_FACTOR, finder.first_id or earliest
    if floor and not latest:
        holds = f"begin with trade {earliest}" if earliest else "hold no trade"
        raise InputError(
            f"trade {trade_id} cannot be found: the events that {pair.title} still gives, after"
            f" command {floor}, {holds}, and earlier ones are pruned or unreadable ({cause})"
        )
    known = f"its latest is {latest}" if latest else "it has had none"
    raise UnknownTrade(f"{pair.title} has no trade {trade_id}; {known}")


def _read_until(
    reader: Client, finder: MatchFinder, trade_id: int, until: int, report: Callable[[str], None]
) -> list[Rows] | None:
    """Read through a command, or until it is clear that the trade came before the first one."""
    connected_at = reported_at = time.monotonic()
    while reader.seq < until and finder.first_id <= trade_id:
        if trades := finder.read(reader.receive(READ_WAIT_S), reader.catalog):
            return trades
        now = time.monotonic()
        if reader.connected:
            connected_at = now
        elif now - connected_at > reader.timeout_s:
            raise Unavailable(f"no answer in {reader.timeout_s:g} s ({reader.trouble})")
        if now - reported_at > PROGRESS_EVERY_S:
            reported_at = now
            report(f"Looking for trade {trade_id}: at command {reader.seq:,} of {until:,}.")
    return None


def _earliest_snapshot(pair: Venue) -> int:
    """Return the earliest command after which a pruned journal gives events; 0 if not known."""
    settings, request = pair.settings, AskSnapshotItem(EARLIEST, b"header")
    address, key = settings.node(pair.primary().name).clients, read_key(settings.operator_key_file)
    try:
        tls = dialling_context(settings)
        return ask(address, tls, settings.id.bytes, key, request, SnapshotItem, TIMEOUT_S).seq
    except TwinbookError:
        return 0


def _first_text(kinds: Rows, row: int) -> int:
    """Return where the text records begin that belong to the event in a row."""
    while row and kinds[row - 1] == EventKind.TEXT.value:
        row -= 1
    return row
