"""The session layer on a real store: numbers, resends, validation and limits."""

import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.gateway.fix.peers import FIX_42, VERSIONS, Echo, frame, outline, stamp
from twinbook.engine.model.times import DAY
from twinbook.gateway.fix.session import connection, gaps
from twinbook.gateway.fix.session.codec import MAX_BODY_BYTES
from twinbook.gateway.fix.session.connection import State
from twinbook.gateway.fix.session.policy import SessionPolicy
from twinbook.gateway.fix.session.state import RUN_MESSAGES
from twinbook.gateway.fix.store import KEEP_DAYS

ORDER = "11=a|54=1|60=<NOW>|40=1|"
COPY = "43=Y|122=<NOW>|"


def count_up_to(wire, last):
    for seq in range(2, last + 1):
        wire.send("D", seq, ORDER)


@pytest.mark.parametrize("last", [6, 0, 999_999])
def test_gap_fills_stand_for_exactly_the_session_messages(wire, last):
    for seq, kind in enumerate("D1D11", 2):
        wire.send(kind, seq, ORDER if kind == "D" else "112=x|")
    assert outline(wire.send("2", 7, f"7=2|16={last}|"), 36, 43) == [
        ("D", "2", None, "Y"),
        ("4", "3", "4", "Y"),
        ("D", "4", None, "Y"),
        ("4", "5", "7", "Y"),
    ]


def test_any_range_of_a_long_history_is_covered_once(echo, wire):
    kinds = {seq: "1" if seq % 7 < 2 else "D" for seq in range(2, 3000)}
    wire.feed(
        b"".join(wire.encode(k, n, ORDER if k == "D" else "112=x|") for n, k in kinds.items())
    )
    for seq, (first, last) in enumerate([(1, 2999), (357, 358), (7, 7), (700, 2100)], 3000):
        expected = first
        for message in wire.send("2", seq, f"7={first}|16={last}|"):
            assert int(message[34]) == expected
            covered = range(expected, int(message.get(36, expected + 1)))
            assert {kinds.get(each, "1") for each in covered} == {message[35].replace("4", "1")}
            expected = covered.stop
        assert expected == last + 1


def test_a_logout_does_not_swallow_a_missing_message(echo, wire):
    count_up_to(wire, 9)
    assert outline(wire.send("5", 12)) == [("5", "10")]
    assert outline(echo.connect().log_on(13), 7) == [("A", "11", None), ("2", "12", "10")]


@pytest.mark.parametrize(
    ("seq", "fields"), [(1, "554=wrong|"), (1, "55=X|"), (1, "464=maybe|"), (2, "")]
)
def test_a_refused_logon_resets_nothing(echo, wire, seq, fields):
    count_up_to(wire, 49)
    wire.connection.close("gone")
    refused = echo.connect()
    assert refused.log_on(seq, f"141=Y|{fields}") == []
    assert refused.connection.state is State.CLOSED

    again = echo.connect()
    assert outline(again.log_on(50)) == [("A", "50")]
    assert outline(again.send("2", 51, "7=2|16=49|")) == [("D", str(n)) for n in range(2, 50)]
    again.connection.close("gone")

    reset = echo.connect()
    assert outline(reset.log_on(1, "141=Y|"), 141) == [("A", "1", "Y")]
    assert outline(reset.send("1", 2, "112=x|")) == [("0", "2")]
    assert outline(reset.send("2", 3, "7=1|16=0|"), 36) == [("4", "1", "3")]


def test_a_second_logon_does_not_reset_a_live_session(echo, wire):
    count_up_to(wire, 5)
    assert echo.connect().log_on(1, "141=Y|") == []
    assert outline(wire.send("D", 6, ORDER)) == [("D", "6")]


def test_a_resent_message_is_the_original(echo, wire):
    parties = "453=2|448=b|447=D|452=3|448=a|447=D|452=1|"
    echo.session.send("8", f"55=X|{parties}11=a=b|".replace("|", "\x01"))
    (original,) = wire.feed()
    echo.pass_time(5)
    (copy,) = wire.send("2", 2, "7=2|16=2|")
    assert copy.pairs[9:-1] == original.pairs[7:-1]
    assert (copy[34], copy[43], copy[122]) == ("2", "Y", original[52])
    assert copy[52] > original[52]


def test_numbers_and_messages_survive_a_restart(tmp_path, echo, wire):
    count_up_to(wire, 40)
    echo.session.send("8", "58=never committed\x01")
    echo.sessions.save()
    echo.store.close()
    restarted = Echo(tmp_path)
    again = restarted.connect()
    assert outline(again.log_on(41)) == [("A", "41")]
    assert outline(again.send("2", 42, "7=2|16=40|")) == [("D", str(n)) for n in range(2, 41)]
    restarted.store.close()


def test_two_sides_with_gaps_agree(wire):
    count_up_to(wire, 4)
    answers = wire.send("2", 8, "7=3|16=0|")
    assert outline(answers, 7) == [("D", "3", None), ("D", "4", None), ("2", "5", "5")]
    assert outline(wire.send("2", 9, "7=4|16=4|")) == [("D", "4")]
    assert wire.send("4", 5, f"{COPY}36=8|123=Y|") == []
    assert outline(wire.send("1", 10, "112=x|")) == [("0", "6")]


def test_after_our_logout_a_resend_is_all_that_is_sent(echo, wire):
    last = 2 * connection.RUNS_PER_STEP * RUN_MESSAGES
    wire.feed(b"".join(wire.encode("D", seq, ORDER) for seq in range(2, last + 1)))
    wire.connection.log_out()
    echo.session.send("8", "17=later\x01")
    assert outline(wire.feed()) == [("5", str(last + 1))]
    resent = wire.send("2", last + 1, f"7=2|16={last}|")
    assert outline(resent, 43) == [("D", str(seq), "Y") for seq in range(2, last + 1)]
    assert wire.send("D", last + 2, ORDER) == []
    assert (wire.send("5", last + 3), wire.connection.state) == ([], State.CLOSED)
    assert [each[35] for each in echo.connect().log_on(last + 4)] == ["A", "2", "8"]


def test_nothing_is_resent_to_a_session_that_was_terminated(wire):
    count_up_to(wire, 3)
    wire.connection.terminate("The key has been revoked")
    assert outline(wire.send("2", 4, "7=2|16=0|")) == [("5", "4")]


def test_a_gap_that_does_not_narrow_is_asked_for_again(echo, wire):
    assert outline(wire.send("0", 5), 7) == [("2", "2", "2")]
    assert wire.send("0", 6) == []
    echo.pass_time(gaps.ASK_AGAIN_AFTER_S + 1)
    assert outline(wire.send("0", 7), 7) == [("2", "3", "2")]


def test_more_early_messages_than_are_kept_are_each_acted_on_once(wire):
    last = 3 * gaps.MAX_EARLY_MESSAGES
    orders = {seq: ORDER.replace("11=a", f"11={seq}") for seq in range(2, last)}
    early = b"".join(wire.encode("D", seq, orders[seq]) for seq in range(3, last))
    assert outline(wire.feed(early)) == [("2", "2")]
    answers = wire.feed(b"".join(wire.encode("D", seq, COPY + orders[seq]) for seq in orders))
    assert [int(each[11]) for each in answers] == list(orders)


@pytest.mark.parametrize(("seq", "reset"), [(2, ""), (1, "141=Y|")])
def test_what_was_made_while_the_client_was_away_follows_its_logon(echo, wire, seq, reset):
    wire.connection.close("gone")
    for count in range(3000):
        echo.session.send("8", f"17={count}\x01")
    logon, *reports = echo.connect().log_on(seq, reset)
    assert [(int(each[34]), int(each[17]), each.get(43)) for each in reports] == [
        (int(logon[34]) + 1 + count, count, None) for count in range(3000)
    ]


def test_reports_keep_their_order_while_the_client_cannot_take_output(echo, wire):
    echo.session.send("8", "17=0\x01")
    wire.connection.step(can_write=False)
    echo.session.send("8", "17=1\x01")
    assert len(wire.connection.output) == 1
    assert [each.get(17) for each in wire.send("D", 2, ORDER)] == ["0", "1", None]


def test_a_message_waits_for_the_application_and_the_session_stays_up(echo, wire):
    echo.ready = False
    sent = wire.send("D", 2, ORDER)
    for _ in range(100):
        echo.pass_time(1)
        sent += wire.feed()
    assert [each[35] for each in sent] == ["0"] * 3
    echo.ready = True
    assert outline(wire.feed()) == [("D", "5")]


def test_messages_too_old_to_keep_are_gap_filled(echo, wire):
    count_up_to(wire, 3)
    echo.pass_time((KEEP_DAYS + 1) * DAY / 10**9)
    wire.send("D", 4, ORDER)
    echo.store.purge()
    assert outline(wire.send("2", 5, "7=2|16=0|"), 36) == [("4", "2", "4"), ("D", "4", None)]


def test_a_logon_with_too_low_a_number_is_told_so(echo, wire):
    count_up_to(wire, 3)
    wire.connection.close("gone")
    (logout,) = echo.connect().log_on(2)
    logout.has("35=5|58=MsgSeqNum too low, expecting 4 but received 2")


@pytest.mark.parametrize("around", [0, 5])
@pytest.mark.parametrize(
    ("old", "new", "answer"),
    [
        ("34=100", "34=101", "2"),
        ("34=100", "34=099", "5"),
        ("TW44", "WT44", "3"),
        ("52=2027", "52=2026", "3"),
    ],
)
def test_the_rules_still_hold_for_a_learnt_shape(echo, wire, old, new, answer, around):
    count_up_to(wire, 99 - around)
    before = b"".join(wire.encode("D", seq, ORDER) for seq in range(100 - around, 100))
    after = b"".join(wire.encode("D", 101 + count, ORDER) for count in range(around))
    now = stamp(echo.clock.utc_ns // 10**9)
    fields = f"35=D|34=100|49=TW44|52={now}|56=ISLD|{ORDER.replace('<NOW>', now)}"
    answers = wire.feed(before + frame(fields.replace(old, new)) + after)
    assert [each[35] for each in answers[: around + 1]] == ["D"] * around + [answer]


@pytest.mark.parametrize("version", VERSIONS)
def test_user_defined_tags_are_ignored_wherever_they_are(echo, version):
    wire = echo.connect(version)
    assert outline(wire.log_on(1, "5001=desk7|")) == [("A", "1")]
    wire.send("1", 2, "20001=a|50=x|112=t|20001=b|")[0].has("35=0|112=t")
    wire.send("D", 3, f"{ORDER}55=X|8013=any|9999=x|")[0].has("35=D|9999=")
    wire.send("D", 4, f"{ORDER}55=X|4999=x|")[0].has("35=3|371=4999|373=0")


def test_a_strict_gateway_rejects_user_defined_tags_but_its_own(echo):
    echo.policy = SessionPolicy(has_strict_tags=True)
    assert echo.connect().log_on(1, "5001=desk7|") == []
    wire = echo.connect()
    assert outline(wire.log_on(1, "8013=Y|")) == [("A", "1")]
    wire.send("D", 2, f"{ORDER}5001=desk7|")[0].has("35=3|371=5001|373=0")


def test_a_business_reject_is_logged_and_neither_answered_nor_held_up(echo, wire, caplog):
    echo.ready = False
    count = 2 * connection.LEARN_EVERY
    rejects = (wire.encode("j", 2 + each, "45=1|372=8|380=3|58=no|") for each in range(count))
    assert wire.feed(b"".join(rejects)) == []
    assert echo.session.next_in == 2 + count
    assert caplog.messages == ["peer 'TW44': the client rejected message 1: 'no'"] * count


def test_session_messages_are_routed_back(echo):
    wire = echo.connect()
    wire.send("A", 1, "50=a|57=b|142=c|115=d|98=0|108=30|")[0].has("57=a|50=b|143=c|128=d")
    wire.send("1", 2, "116=e|112=x|")[0].has("35=0|129=e|57=")
    wire.send("0", 3, "144=f|55=X|")[0].has("35=3|145=f")
    wire.send("2", 4, "7=1|16=1|")[0].has("35=4|57=a")
    wire.send("0", 6)[0].has("35=2|57=a")
    echo.pass_time(30)
    wire.feed()[0].has("35=0|57=a")
    wire.send("5", 5)[0].has("35=5|57=a")


def test_next_expected_takes_the_place_of_both_resend_requests(echo, wire):
    count_up_to(wire, 4)
    wire.connection.close("gone")
    echo.session.send("8", "17=away\x01")
    again = echo.connect()
    assert outline(again.log_on(7, "789=3|"), 789, 43, 36) == [
        ("A", "5", "5", None, None),
        ("D", "3", None, "Y", None),
        ("D", "4", None, "Y", None),
        ("4", "5", None, "Y", "6"),
        ("8", "6", None, None, None),
    ]
    assert outline(again.send("D", 5, COPY + ORDER)) == [("D", "7")]
    assert again.send("4", 6, f"{COPY}36=8|123=Y|") == []
    again.connection.close("gone")
    assert outline(echo.connect().log_on(8, "789=8|"), 789) == [("A", "8", "9")]


def test_a_client_that_expects_a_number_never_sent_is_logged_out(echo):
    (logout,) = echo.connect().log_on(1, "789=2|")
    assert "NextExpectedMsgSeqNum too high" in logout.has("35=5")[58]


def test_fix_42_has_no_next_expected_so_it_is_asked_for_a_resend(echo):
    answers = echo.connect(FIX_42).log_on(3, "789=1|")
    assert outline(answers, 789) == [("A", "1", None), ("2", "2", None)]


def test_transient_messages_need_no_commit_and_a_crash_reuses_none_of_their_numbers(
    tmp_path, echo, wire
):
    echo.session.send_transient("X", "262=first\x01")
    wire.feed()
    echo.session.send_transient("X", "262=second\x01")
    echo.sessions.save()
    assert not echo.store.has_changes
    assert outline(wire.feed()) == [("X", "3")]
    echo.store.close()
    restarted = Echo(tmp_path)
    restarted.session.send_transient("X", "262=away\x01")
    again = restarted.connect()
    (logon,) = again.log_on(2)
    assert int(logon[34]) > 3
    assert outline(again.send("2", 3, "7=2|16=0|"), 36) == [("4", "2", str(int(logon[34]) + 1))]
    restarted.store.close()


def test_a_stream_may_be_cut_anywhere(wire):
    stream = b"noise 8=FI" + wire.encode("D", 2, ORDER) + b"8=FIX" + wire.encode("D", 3, ORDER)
    answers = [each for byte in stream for each in wire.feed(bytes([byte]))]
    assert outline(answers) == [("D", "2"), ("D", "3")]


def test_a_data_field_cannot_add_a_field(wire):
    (echoed,) = wire.send("1", 2, "212=7|213=x|112=b|112=a|")
    echoed.has("35=0|112=a")


def test_nested_groups_are_counted(wire):
    parties = "453=2|448=a|802=2|523=x|803=1|523=y|803=2|448=b|"
    assert outline(wire.send("F", 2, f"41=b|{parties}{ORDER}")) == [("j", "2")]
    (reject,) = wire.send("F", 3, f"41=b|{parties.replace('802=2', '802=1')}{ORDER}")
    reject.has("35=3|371=802|373=16")


@pytest.mark.parametrize(
    "data",
    [
        b"8=FIX.4.4\x019=%d\x01" % (MAX_BODY_BYTES + 1),
        b"8=FIX.4.4\x019=5\x01" + b"x" * 2 * MAX_BODY_BYTES,
        b"8=FIX.4.4\x019=1\x01\x0110=1\x01" * 2 * connection.MAX_GARBLED,
        frame("35=0|34=two|49=TW44|52=20270115-08:00:00|56=ISLD|"),
    ],
    ids=["oversized", "never finished", "garbled throughout", "no number"],
)
def test_a_stream_that_cannot_go_on_ends_with_a_reason(wire, data):
    (logout,) = wire.feed(data)
    assert logout.has("35=5")[58]
    assert wire.connection.state is State.CLOSED


def test_a_connection_must_log_on_in_time(echo):
    wire = echo.connect()
    wire.feed(b"8=FIX.4.4\x019=70\x0135=A")
    echo.pass_time(connection.LOGON_TIMEOUT_S)
    assert wire.connection.state is State.AWAITING_LOGON
    assert (wire.feed(), wire.connection.state) == ([], State.CLOSED)


def test_a_clients_text_cannot_break_a_log_line(echo, wire, caplog):
    caplog.set_level(logging.DEBUG)
    wire.send("3", 2, "45=1|58=one\ntwo\x1b[2J\x85|")
    echo.connect().feed(
        frame("35=A|34=1|49=a\nb|52=20270115-08:00:00|56=ISLD|98=0|108=1|554=hush|")
    )
    echo.connect().log_on(1, "a\nb=1|")
    assert len(caplog.messages) == 3
    assert all(line.isprintable() and "hush" not in line for line in caplog.messages)


TAGS = st.sampled_from([7, 11, 16, 34, 36, 43, 45, 95, 96, 98, 108, 112, 122, 123, 141, 453, "x"])
VALUES = st.sampled_from(["", "0", "1", "3", "Y", "<NOW>", "9" * 30, "-1", "\xb2", "a=b", "|"])
MESSAGES = st.tuples(
    st.sampled_from([*"012345AD", ""]),
    st.integers(0, 6),
    st.lists(st.tuples(TAGS, VALUES), max_size=3),
)


@settings(max_examples=300)
@given(st.lists(MESSAGES, max_size=8))
def test_whatever_comes_the_answers_are_numbered_in_order(echo, messages):
    wire = echo.connect()
    answers = wire.log_on(1, "141=Y|")
    for kind, seq, fields in messages:
        answers += wire.send(kind, seq, "".join(f"{tag}={value}|" for tag, value in fields))
    wire.connection.close("done")
    expected = 1
    for answer in answers:
        expected = 1 if answer[35] == "A" else expected
        if 43 not in answer:
            assert int(answer[34]) == expected
            expected += 1
        assert all(value for _, value in answer.pairs)
