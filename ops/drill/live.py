"""A switchover of a live venue, watched by a client that sends no orders."""

import time
from concurrent.futures import ThreadPoolExecutor

from twinbook.engine.errors import TwinbookError
from twinbook.gateway.client.blocking import Client
from twinbook.ops.drill.report import DrillReport
from twinbook.ops.harness.reconciliation import Fingerprints
from twinbook.ops.harness.scratch_venue import wait_for
from twinbook.ops.venue import Venue
from twinbook.replication.messages.admin import Status

WATCH_S = 0.001


def find_standby(venue: Venue) -> Status:
    """Return the standby, which must be in sync."""
    for status in venue.statuses():
        if status.role == "standby" and status.in_sync:
            return status
    raise TwinbookError(f"{venue.title} has no standby in sync, so it cannot switch over")


def drill_live_switchover(venue: Venue, report: DrillReport) -> None:
    """Switch over, and compare the events seen across it with those that the new primary has."""
    old, new = venue.primary().name, find_standby(venue).name
    seen, expected = Fingerprints(), Fingerprints()
    with venue.connect_as_operator() as watcher, ThreadPoolExecutor(1) as pool:
        first = watcher.seq
        report.note(f"watching from command {first}; promoting {new}")
        promotion = pool.submit(venue.promote, new)
        served_at, longest_s = time.monotonic(), 0.0
        while not (promotion.done() and watcher.connected):
            seen.add_events(watcher.receive(WATCH_S))
            if watcher.connected:
                now = time.monotonic()
                longest_s, served_at = max(longest_s, now - served_at), now
        promotion.result()
        report.pauses_ms.append(1000 * longest_s)
        report.note(
            f"{new} is the primary; the watcher was without one for {1000 * longest_s:.0f} ms"
        )
        _read_through(watcher, venue.status(new).released_seq, seen)
        last = watcher.seq
    with venue.connect_as_operator(after=first) as reader:
        _read_through(reader, last, expected, and_no_further=True)
    report.add_reconciliation(seen.reconcile(expected))
    wait_for(lambda: venue.status(old).in_sync, f"{old} to be in sync")
    report.note(f"{old} is the standby, and in sync; `twinbook promote {old}` switches back")


def _read_through(
    client: Client, seq: int, fingerprints: Fingerprints, and_no_further: bool = False
) -> None:
    def arrived() -> bool:
        events = client.receive(WATCH_S)
        fingerprints.add_events(events[events["seq"] <= seq] if and_no_further else events)
        return client.seq >= seq

    wait_for(arrived, f"the events through command {seq}")
