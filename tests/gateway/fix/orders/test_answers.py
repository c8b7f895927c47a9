"""What every answer repeats, the answers to copies, mass status, and local dates."""

from contextlib import closing
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from tests.gateway.fix.market.test_subscriber import validate
from tests.gateway.fix.peers import FixVenue, trader_of
from tests.gateway.fix.rig import RUN, Pair, Rig
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import EventKind
from twinbook.gateway.fix.orders import echo, mass_status
from twinbook.gateway.fix.orders.local_time import Zones
from twinbook.gateway.fix.session.dictionary import Version
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2
ROUTE = "50=amy|142=NY|115=FUND|116=bob|144=LN|57=eq|"
ROUTED_BACK = "57=amy|143=NY|128=FUND|129=bob|145=LN|50=eq"
PARTIES = "453=2|448=B1|447=D|452=1|802=1|523=x|803=2|448=C%s|447=D|452=3|"
BOOKED = "526=s=1|48=US1|22=4|15=USD|528=A"


@pytest.fixture
def rig(two_partitions):
    return two_partitions


def text_of(message):
    return "".join(f"{tag}={value}|" for tag, value in message.pairs)


def enter_from_hub(fix, name, terms="55=A|54=1|38=5|40=2|44=10|"):
    fix.send("D", f"{ROUTE}11={name}|{PARTIES}{terms}{BOOKED}|")


def test_every_report_of_an_order_repeats_its_route_and_its_booking(rig):
    fix, copy, pair = rig.client(), rig.client(role=KeyRole.DROP_COPY), rig.pairs[0]
    enter_from_hub(fix, "a")
    enter_from_hub(fix, "off-tick", "55=A|54=1|38=5|40=2|44=0.5|")
    enter_from_hub(fix, "unknown", "55=Z|54=1|38=5|40=2|44=1|")
    rig.turn()
    rig.crash()
    rig.run_until_idle()
    rig.crash()
    pair.order("hit", "sell", 10, 2)
    pair.bust(1)
    rig.run_until_idle()
    fix.send("H", "11=a|55=A|54=1|")
    fix.send("AF", "584=m|585=7|")
    fix.send("G", "11=b|41=a|55=A|54=1|40=2|38=9|")
    fix.send("F", "11=c|41=b|55=A|54=1|")
    reports = fix.expect(*(f"150={each}" for each in "808FHII54"))
    reports += copy.expect(*(f"150={each}" for each in "08FH54"))
    for each in reports:
        each.has(f"{ROUTED_BACK}|1=trader|{BOOKED}")
        assert PARTIES in text_of(each)
        assert {tag for tag, _ in each.pairs[7:13]} == {57, 143, 128, 129, 145, 50}


def test_a_drop_copy_s_own_route_comes_first_even_while_it_is_away(rig):
    copy, fix = rig.client(role=KeyRole.DROP_COPY, route="50=risk|"), rig.client()
    rig.clients.remove(copy)
    rig.crash()
    enter_from_hub(fix, "a")
    rig.pairs[0].order("native", "buy", 1, 1, account="trader")
    fix.expect("57=amy")
    rig.clients.append(copy)
    copy.log_on()
    copy.expect("11=native|57=risk", f"11=a|57=risk|128=FUND|{BOOKED}")


def test_a_later_request_changes_only_what_it_gives(rig):
    fix = rig.client()
    enter_from_hub(fix, "a")
    fix.send("G", "50=eve|11=b|41=a|453=1|448=Z|447=D|452=1|55=A|54=1|40=2|38=9|526=s2|")
    fix.expect("150=0|57=amy", "150=5|57=eve|128=FUND|526=s2|48=US1|453=1|448=Z|523=")
    fix.send("G", "50=max|11=c|41=b|55=A|54=1|40=2|38=9|44=0.5|526=s3|")
    fix.expect("35=9|57=max|128=FUND|526=s3|1=trader|48=|453=")
    fix.send("F", f"{ROUTE}11=d|41=none|{PARTIES}55=A|54=1|526=s4|")
    fix.expect(f"35=9|{ROUTED_BACK}|526=s4|1=trader|453=")
    fix.send("q", f"{ROUTE}11=e|530=1|55=A|{BOOKED}|")
    fix.expect("150=4|57=eve|526=s2", f"35=r|{ROUTED_BACK}|526=s=1|48=US1|15=")


def test_the_fast_path_repeats_the_same_and_refuses_a_very_long_echo(rig):
    fix = rig.client()
    notes = [f"n{each}" for each in range(2 * RUN)]
    for name, note in enumerate([*notes, "n" * echo.MAX_BYTES]):
        fix.send("D", f"{ROUTE}11={name}|{PARTIES}55=A|54=1|38=5|40=2|44=10|526={note}|")
    _, *reports = fix.expect("150=8", *(f"150=0|{ROUTED_BACK}|526={each}" for each in notes))
    assert fix.fast_orders and all(PARTIES in text_of(each) for each in reports)


def test_a_leg_s_report_does_not_have_the_identifiers_of_the_spread(rig):
    fix, pair = rig.client(), rig.pairs[0]
    pair.order("a", "sell", 12, 1, symbol="A")
    pair.order("c", "buy", 10, 1, symbol="C")
    enter_from_hub(fix, "s", "55=A:1~C:-1|54=1|38=1|40=2|44=2|")
    fix.expect("150=0", "442=3|48=US1", *[f"442=2|{ROUTED_BACK}|526=s=1|15=USD|48="] * 2)


def test_quickfix_accepts_every_repeated_field_in_each_answer_that_has_it(rig):
    fields = (
        f"{PARTIES}{BOOKED}|583=l|660=99|581=1|229=20270115|65=WI|454=1|455=x|456=1|460=5|461=ES|"
        "167=CS|762=s|200=202703|541=20270319|201=1|202=5|947=USD|206=A|231=1|223=1|207=XNYS|106=i|"
        "107=d|21=1|77=O|529=1|582=1|376=c|377=N|63=0|64=20270117|120=EUR|544=1|635=B|589=0|590=0|"
        "775=0|55=A|54=1|"
    )
    fix = rig.client()
    fix.send("D", f"{ROUTE}11=a|{fields}38=5|40=2|44=10|")
    fix.send("G", "11=b|41=a|55=A|54=1|40=2|38=9|44=0.5|")
    fix.send("q", f"{ROUTE}11=c|530=1|{fields}")
    fix.send("q", f"{ROUTE}11=d|530=3|{fields}")
    fix.send("AF", f"{ROUTE}584=m|585=3|{fields}")
    answers = fix.expect("35=r|531=0", "911=0", "150=0", "35=9", "150=4", "35=r|531=1")
    assert {str(tag) for tag in answers[2]} >= (
        echo.IN_LEG_REPORT | echo.IN_MASS_CANCEL_REPORT
    ) - echo.ROUTES
    for each in answers:
        validate(Version.FIX_44, each[35], "".join(f"{t}={v}\x01" for t, v in each.pairs[7:-1]))


def test_a_copy_of_a_request_gets_the_first_outcome(rig):
    fix = rig.client()
    fix.order("a", "A", BUY, 1, 9)
    fix.send("G", "11=bad|41=a|55=A|54=1|40=2|38=1|44=0.5|")
    fix.send("q", "11=all|530=7|")
    fix.send("q", "97=Y|11=all|530=7|")  # one report answers both
    *_, refused, _, done = fix.expect("150=0", "35=9", "150=4", "35=r|531=7|533=1")
    fix.order("b", "A", BUY, 1, 9)
    fix.expect("150=0")
    rig.crash()
    fix.send("q", "97=Y|11=all|530=7|")
    fix.send("G", "97=Y|11=bad|41=a|55=A|54=1|40=2|38=1|44=0.5|")
    fix.expect(f"35=r|97=Y|37={done[37]}|531=7|533=1", f"35=9|97=Y|11=bad|58={refused[58]}")
    fix.send("q", "11=all|530=7|")
    fix.send("q", "97=Y|11=bad|530=7|")
    fix.send("D", "97=Y|11=all|55=A|54=1|38=1|40=2|44=9|")
    fix.expect("35=r|531=0|532=0", "35=r|531=0|532=0", "150=8|103=6")


def test_mass_status_shows_the_session_s_live_orders(rig):
    fix, desk = rig.client(more=["fund"]), rig.client(name="desk")
    desk.order("theirs", "A", BUY, 1, 9)
    fix.order("a", "A", BUY, 1, 9)
    fix.order("ended", "A", BUY, 1, 9, "59=3|")
    fix.order("c", "C", SELL, 1, 9, "1=fund|")
    fix.order("b", "B", BUY, 1, 9)
    fix.expect(*["35=8"] * 5)
    fix.send("AF", "50=amy|584=m|585=7|")
    fix.expect(*(f"57=amy|150=I|39=0|584=m|911=3|11={n}|912={'Y' * (n == 'b')}" for n in "acb"))
    for fields, name in (("585=1|55=A|", "a"), ("585=7|54=2|", "c"), ("585=7|1=fund|", "c")):
        fix.send("AF", f"584=m|{fields}")
        fix.expect(f"11={name}|911=1|912=Y")
    for fields, code in (
        ("1|55=A|54=2", ""),
        ("1|55=Z", 1),
        ("3", 11),
        ("7|54=8", 11),
        ("7|1=other", 15),
    ):
        fix.send("AF", f"584=m|585={fields}|")
        (none,) = fix.expect(f"150=I|39=8|37=NONE|11=|584=m|911=0|912=Y|103={code}")
        assert none.keys() >= {17, 55, 54, 151, 14, 6}


def test_a_long_mass_status_goes_in_slices_and_holds_up_nothing(rig, monkeypatch):
    monkeypatch.setattr(mass_status, "REPORTS_PER_SLICE", 4)
    monkeypatch.setattr(mass_status, "ORDERS_PER_SLICE", 16)
    fix = rig.client()
    for number in range(RUN):
        fix.order(number, "A", BUY, 1, 9)
    fix.expect(*["150=0"] * RUN)
    fix.send("AF", "584=first|585=7|")
    fix.send("F", f"11=cancel|41={RUN - 1}|55=A|54=1|")
    fix.send("AF", "584=second|585=1|55=B|")
    rig.turn()
    rig.turn()
    assert len(fix.inbox) == 1 + 4
    listed = (f"584=first|911={RUN}|11={each}|39=0" for each in range(RUN - 1))
    fix.expect("150=4", *listed, "584=first|11=cancel|39=4|912=Y", "584=second|911=0")

    for _ in range(3):
        fix.send("AF", "584=short|585=1|55=B|")
    monkeypatch.setattr(mass_status, "ORDERS_PER_SLICE", RUN)
    rig.turn()
    assert len(fix.inbox) == 1
    fix.expect(*["584=short"] * 3)


def expiries(pair):
    events = pair.history[
        (pair.history["kind"] == EventKind.ACCEPTED) | (pair.history["kind"] == EventKind.MODIFIED)
    ]
    return [each // 10**9 for each in events["maker_leaves"].tolist()]


def test_dates_are_local_to_the_venue_or_to_the_instrument(tmp_path):
    zones = Zones(timezone(timedelta(hours=11)), {"B": ZoneInfo("America/New_York")})
    pair = Pair("p1", [Instrument.of("A", 1), Instrument.of("B", 1)])
    with closing(Rig(tmp_path, pair, zones=zones)) as rig:
        fix = rig.client()
        fix.order("a", "A", BUY, 1, 9, "59=6|432=20271224|")
        fix.order("b", "B", BUY, 1, 9, "59=6|432=20271224|")
        fix.send("G", "11=c|41=b|55=B|54=1|40=2|38=1|432=20270704|")
        fix.expect("432=20271224|126=", "432=20271224", "150=5|432=20270704|126=")
        ends = ("2027-12-24T13:00Z", "2027-12-25T05:00Z", "2027-07-05T04:00Z")
        assert expiries(pair) == [datetime.fromisoformat(each).timestamp() for each in ends]
        fix.order("far", "A", BUY, 1, 9, "59=6|432=99991231|")
        fix.order("never", "A", BUY, 1, 9, "59=6|432=20270231|")
        fix.expect("150=0", "150=8|103=4")

        for hours, code in ((4.9, 6), (0.2, 4)):  # the rig starts at 19:00 local time
            rig.pass_time(hours * 3600)
            fix.order("never", "A", BUY, 1, 9, "59=6|432=20270231|")
            fix.expect(f"103={code}")


def test_a_gateway_takes_the_venue_s_offset_from_its_settings(tmp_path):
    with FixVenue(tmp_path) as scratch, trader_of(scratch) as fix:
        scratch.config.write_text(f'utc_offset = "+11:00"\n{scratch.config.read_text()}')
        scratch.start_all()
        fix.log_on()
        fix.order("a", BUY, 1, 1, "59=6|432=20991224|")
        fix.expect("150=0")
        with scratch.venue.connect_as_operator(after=0) as client:
            while not len(accepted := (rows := client.receive(1))[rows["kind"] == 0]):
                pass
    ends = datetime.fromisoformat("2099-12-25T00:00+11:00")
    assert accepted["maker_leaves"][0] == int(ends.timestamp()) * 10**9
