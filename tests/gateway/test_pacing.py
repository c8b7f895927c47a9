"""The windows and holds of accounts that share a connection, on a clock that the test moves."""

import numpy as np
import pytest

from twinbook.engine.records import ABSENT, Event, EventKind
from twinbook.gateway.pacing import FREE_RECORDS, IDLE_S, MAX_WINDOW, RECORD_S, Pacer, weight_of
from twinbook.replication.access.rate_limits import RateLimits

OURS, QUICK_S, SLOW_S = 3, 0.001, 0.1


class Connection:
    """A pacer, with the numbering of requests and their answers."""

    def __init__(self, rate=None):
        self.pacer, self.now, self.sent, self.answered = Pacer(RateLimits(rate)), 0.0, 0, 0

    def fill(self, account="a", weight=1):
        """Send all that the windows allow, and return how many that is."""
        before = self.sent
        while self.pacer.may_send(account, self.now):
            self.sent += 1
            self.pacer.add(self.sent, account, weight)
        self.pacer.mark_sent(self.now)
        return self.sent - before

    def answer(self, after_s=QUICK_S, records=1, kind=EventKind.ACCEPTED, is_whole=True):
        requests = np.arange(min(self.answered + 1, self.sent), self.sent + 1).repeat(records)
        events = Event.zeros(len(requests))
        events["sender"], events["request"], events["kind"] = OURS, requests, kind
        self.now, self.answered = self.now + after_s, self.sent
        self.pacer.take_events(events, 0 if is_whole else -1, OURS, self.now)

    def windows(self, *round_trips_s):
        return [(self.fill(), self.answer(each))[0] for each in round_trips_s]


@pytest.mark.parametrize(
    ("qty", "display_qty", "weight"),
    [(9, 0, 1), (9, ABSENT, 1), (ABSENT, 2, 1), (9, 9, 1), (9, 1, 9), (9, 4, 3)],
)
def test_an_iceberg_weighs_its_slices(qty, display_qty, weight):
    assert weight_of(qty, display_qty) == weight


def test_a_window_doubles_and_halves_and_begins_anew_after_a_pause():
    connection = Connection()
    assert connection.windows(*[QUICK_S] * 3, *[SLOW_S] * 5) == [8, 16, 32, 64, 32, 16, 8, 8]
    assert connection.windows(*[QUICK_S] * 12)[-2:] == [MAX_WINDOW] * 2
    connection.now += 2 * IDLE_S
    assert connection.fill() == 8


def test_a_window_grows_where_every_round_trip_is_long():
    assert Connection().windows(*[SLOW_S] * 4) == [8, 8, 16, 32]


def test_a_heavy_command_fills_its_own_window_alone():
    connection = Connection()
    assert (connection.fill("a", 1000), connection.fill("a"), connection.fill("b")) == (1, 0, 8)


def test_many_events_hold_their_sender_back_however_they_are_cut():
    connection = Connection()
    connection.fill("a", 1000)
    connection.answer(records=50_000 + FREE_RECORDS, is_whole=False)
    connection.now += 60
    assert not connection.fill("a")
    connection.answer(records=50_000 + FREE_RECORDS)
    connection.now += 99_000 * RECORD_S
    assert (connection.fill("a"), connection.fill("b")) == (0, 8)
    connection.now += 2000 * RECORD_S
    assert connection.fill("a")


def test_an_iceberg_is_waited_off_at_the_rate_limit_unless_it_is_rejected():
    connection = Connection(rate=100)
    connection.fill(weight=10**18)
    connection.answer(kind=EventKind.REJECTED)
    assert connection.fill(weight=1000) == 1
    connection.answer()
    assert connection.pacer.waits_from("a", connection.now) == pytest.approx(connection.now + 9)
    connection.now += 8.9
    assert not connection.fill()
    connection.now += 0.2
    assert connection.fill()
