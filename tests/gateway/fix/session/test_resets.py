"""Scheduled resets: when they happen, and that each report is read once across one."""

import random
from contextlib import closing
from datetime import UTC, datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from tests.gateway.fix.peers import FIX_42, FIX_44, Echo, outline
from twinbook.gateway.fix.session import receipts, resets
from twinbook.gateway.fix.session.connection import RECEIPT_TIMEOUT_S, State
from twinbook.gateway.fix.session.policy import ResetSchedule, SessionPolicy

RESET_S = 3600  # after the start, which is at 08:00 on a Friday
DAY_S = 86_400
DAILY = SessionPolicy(ResetSchedule(time(9)))
NEW_YORK = ZoneInfo("America/New_York")


@pytest.fixture
def echo(tmp_path):
    echo = Echo(tmp_path, policy=DAILY)
    yield echo
    echo.store.close()


def move_to(echo, seconds):
    echo.pass_time(seconds - echo.clock.now)


def fill(echo, name):
    echo.session.send("8", f"17={name}|150=F|39=2|54=1|".replace("|", "\x01"))


class Client:
    """A client that answers TestRequests, and notes each report that it reads."""

    def __init__(self, echo, lead_s=0):
        self.echo, self.lead_s = echo, lead_s
        self.next_out, self.reports = 1, []

    def log_on(self, anew=False, fields="", version=FIX_44):
        self.wire = self.echo.connect(version, self.lead_s)
        self.next_out = 1 if anew else self.next_out
        return self.send("A", f"98=0|108=0|{fields}")

    def send(self, kind, fields=""):
        self.next_out += 1
        return self.read(self.wire.send(kind, self.next_out - 1, fields))

    def read(self, messages=None):
        messages = self.wire.feed() if messages is None else messages
        self.reports += [(each[17], each.get(97)) for each in messages if each[35] == "8"]
        for each in list(messages):
            if each[35] == "1":
                messages += self.send("0", f"112={each[112]}|")
        return messages

    def hang_up(self):
        self.wire.connection.close("the client hung up")

    @property
    def is_connected(self):
        return self.wire.connection.state is not State.CLOSED


@pytest.fixture
def client(echo):
    """It has read one fill, and used a few numbers."""
    client = Client(echo)
    client.log_on()
    fill(echo, "old")
    client.read()
    client.send("0")
    assert client.reports == [("old", None)]
    client.reports.clear()
    return client


@pytest.mark.parametrize(
    ("schedule", "now", "last", "following"),
    [
        (ResetSchedule(time(17)), "01-15 17:00", "01-15 17:00", "01-16 17:00"),
        (ResetSchedule(time(17)), "01-15 16:59", "01-14 17:00", "01-15 17:00"),
        (
            ResetSchedule(time(1), timezone(timedelta(hours=11))),
            "01-15 13:00",
            "01-14 14:00",
            "01-15 14:00",
        ),
        (ResetSchedule(time(17), NEW_YORK), "03-14 12:00", "03-13 22:00", "03-14 21:00"),
        (ResetSchedule(time(2, 30), NEW_YORK), "03-14 07:10", "03-13 07:30", "03-14 07:30"),
        (ResetSchedule(time(1, 30), NEW_YORK), "11-07 06:10", "11-07 05:30", "11-08 06:30"),
        (ResetSchedule(time(17), UTC, 6), "01-15 08:00", "01-10 17:00", "01-17 17:00"),
        (ResetSchedule(time(17), UTC, 6), "01-17 16:00", "01-10 17:00", "01-17 17:00"),
        (ResetSchedule(time(23), NEW_YORK, 5), "03-14 05:00", "03-14 04:00", "03-21 03:00"),
    ],
)
def test_the_resets_around_a_time(schedule, now, last, following):
    now, last, following = (
        int(datetime.fromisoformat(f"2027-{each}Z").timestamp()) * 10**9
        for each in (now, last, following)
    )
    assert schedule.around(now) == (last, following)


@pytest.mark.parametrize("days", [0, 3])
def test_the_next_day_begins_at_one_with_only_what_the_client_has_not_had(echo, client, days):
    client.hang_up()
    fill(echo, "away")
    move_to(echo, RESET_S + days * DAY_S + 600)
    assert outline(client.log_on(anew=True), 141)[:2] == [("A", "1", None), ("8", "2", None)]
    assert client.reports == [("away", None)]


def test_a_number_that_is_too_low_is_still_refused_within_a_day(echo, client):
    for seconds in (RESET_S - 60, RESET_S + 700):
        client.hang_up()
        move_to(echo, seconds)
        assert "too low" in client.log_on(anew=True)[0][58]
        move_to(echo, seconds + 660)
        if seconds < RESET_S:
            client.log_on(anew=True)[0].has("35=A|34=1")


def test_a_weekly_session_keeps_its_numbers_from_day_to_day(tmp_path):
    echo = Echo(tmp_path / "weekly", policy=SessionPolicy(ResetSchedule(time(9), UTC, 6)))
    with closing(echo.store):
        client = Client(echo)
        for day, seq in enumerate([1, 2, 3, 1, 2]):
            move_to(echo, day * DAY_S)
            client.log_on(anew=seq == 1)[0].has(f"35=A|34={seq}")
            client.hang_up()


@pytest.mark.parametrize("lead_s", [0, -100, 100])
def test_a_client_that_stays_is_logged_out_by_its_own_clock(echo, lead_s):
    client = Client(echo, lead_s)
    client.log_on()
    reset_s = RESET_S - lead_s
    for seconds, name in [
        (-resets.HOLD_BEFORE_S - 1, "before"),
        (-resets.HOLD_BEFORE_S, "held"),
        (1, "after"),
    ]:
        move_to(echo, reset_s + seconds)
        client.read()
        fill(echo, name)
        client.read()
    assert client.reports == [("before", None)]
    assert client.wire.connection.due_at == reset_s + resets.LOG_OUT_AFTER_S
    move_to(echo, reset_s + resets.LOG_OUT_AFTER_S)
    assert "reset" in client.read()[0].has("35=5")[58]
    assert client.send("5") == []
    assert not client.is_connected
    client.log_on(anew=True)[0].has("34=1")
    assert client.reports == [("before", None), ("held", None), ("after", None)]


def test_a_client_whose_schedule_is_early_is_reset_once(echo, client):
    client.hang_up()
    move_to(echo, RESET_S - resets.LEEWAY_S)
    client.log_on(anew=True)[0].has("35=A|34=1")
    move_to(echo, RESET_S + 60)
    fill(echo, "new")
    client.read()
    client.hang_up()
    client.log_on()[0].has("35=A|34=4")
    assert client.reports == [("new", None)]


def test_a_client_whose_schedule_is_late_waits_until_it_has_reset(echo, client):
    client.hang_up()
    fill(echo, "away")
    move_to(echo, RESET_S + resets.LEEWAY_S)
    assert (client.log_on(), client.is_connected) == ([], False)
    client.log_on(anew=True)[0].has("35=A|34=1")
    assert client.reports == [("away", None)]


def test_orders_that_a_client_queued_before_its_first_logon_are_asked_for(echo, client):
    client.hang_up()
    move_to(echo, RESET_S + 60)
    client.next_out = 50
    assert outline(client.log_on(), 7) == [("A", "1", None), ("2", "2", "1")]


@pytest.mark.parametrize("restarts", [False, True])
def test_reports_that_were_sent_and_never_read_come_first_after_the_reset(
    tmp_path, echo, client, restarts
):
    for count in range(600):
        fill(echo, count)
    client.wire.feed()
    client.hang_up()
    fill(echo, "away")
    client.wire.feed()
    if restarts:
        echo.store.close()
        echo = client.echo = Echo(tmp_path, policy=DAILY)
    with closing(echo.store):
        move_to(echo, RESET_S + 60)
        wire = echo.connect()
        assert len(wire.log_on()) == 603  # which are lost too
        wire.connection.close("gone")
        move_to(echo, RESET_S + DAY_S + 60)
        client.log_on(anew=True, version=FIX_42)
    assert client.reports == [(str(each), "Y") for each in [*range(600), "away"]]


def test_a_reset_by_the_flag_also_sends_again_what_was_never_read(echo, client):
    fill(echo, "lost")
    client.wire.feed()
    client.hang_up()
    client.log_on(anew=True, fields="141=Y|")
    assert client.reports == [("lost", "Y")]


def test_next_expected_is_a_receipt(echo, client):
    fill(echo, "read")
    report, _ = client.wire.feed()
    client.hang_up()
    wire = echo.connect()
    wire.log_on(client.next_out, f"789={int(report[34]) + 1}|")
    wire.connection.close("gone")
    move_to(echo, RESET_S + 60)
    assert outline(client.log_on(anew=True)) == [("A", "1")]


@pytest.mark.parametrize(
    ("then", "again"), [("answers", []), ("waits", []), ("hangs up", [("last", "Y")])]
)
def test_a_logout_is_answered_once_the_last_reports_are_read(echo, client, then, again):
    fill(echo, "last")
    _, request = client.wire.feed()
    assert client.send("5") == []
    if then == "answers":
        client.send("0", f"112={request[112]}|")[0].has("35=5")
    elif then == "waits":
        echo.pass_time(RECEIPT_TIMEOUT_S)
        client.read()[0].has("35=5")
    else:
        echo.pass_time(RECEIPT_TIMEOUT_S)  # the gateway was too busy to notice at once
        client.wire.connection.note_hang_up()
        client.read()
        client.hang_up()
    assert not client.is_connected
    move_to(echo, RESET_S + 60)
    client.log_on(anew=True)
    assert client.reports == again


def test_a_busy_session_is_asked_for_few_receipts_and_always_for_the_last(echo, client):
    asked = 0
    for count in range(1000):
        echo.pass_time(0.001)
        fill(echo, count)
        asked += sum(each[35] == "1" for each in client.read())
    assert asked <= receipts.ASK_BURST + 1 / receipts.ASK_EVERY_S + 1
    move_to(echo, min(client.wire.connection.due_at, 2))
    client.read()
    assert echo.session.receipts.is_complete


def test_reports_wait_for_a_client_that_gives_no_receipts(echo, client, monkeypatch):
    monkeypatch.setattr(receipts, "MAX_UNREAD", 512)
    for count in range(1000):
        fill(echo, count)
    messages = client.wire.feed()
    assert [each[35] for each in messages] == ["8"] * 512 + ["1"]
    client.read(messages)
    assert client.reports == [(str(count), None) for count in range(1000)]


@pytest.mark.parametrize("anew", [False, True])
def test_a_session_from_before_the_schedule_goes_on_or_begins_as_its_client_does(echo, anew):
    echo.policy = SessionPolicy()
    client = Client(echo)
    client.log_on()
    fill(echo, "old")
    assert [each[35] for each in client.read()] == ["8"]
    client.hang_up()
    echo.policy = DAILY
    move_to(echo, DAY_S)
    assert outline(client.log_on(anew)) == [("A", "1" if anew else "3")]


@pytest.mark.parametrize("seed", range(20))
def test_a_client_that_drops_its_connection_at_its_own_reset_reads_each_fill_once(echo, seed):
    chance = random.Random(seed)
    client = Client(echo, chance.randint(-60, 60))
    own_reset_s = RESET_S - client.lead_s + chance.randint(-8, 8)
    client.log_on()
    move_to(echo, own_reset_s - 15)
    has_reset = False
    for count in range(300):
        echo.pass_time(0.1)
        fill(echo, count)
        if echo.clock.now >= own_reset_s and not has_reset:
            client.wire.feed()
            client.hang_up()
            has_reset, client.next_out = True, 1
        elif not client.is_connected:
            client.log_on()
        elif any(each[35] == "5" for each in client.read()):
            client.send("5")
    assert [name for name, _ in client.reports] == [str(count) for count in range(300)]
