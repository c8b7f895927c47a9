"""The three versions over one session layer: the Logon's choice, and the translations."""

from contextlib import closing

import pytest

from tests.gateway.fix.peers import FIX_42, FIX_44, FIX_50, VERSIONS, Echo, outline
from twinbook.gateway.fix.session.connection import LEARN_EVERY, State
from twinbook.gateway.fix.session.versions import DICTIONARIES

ORDER = "11=a|55=X|54=1|60=<NOW>|"
REPORT = "37=1|11=a|17=e|55=X|151=0|14=1|6=1|"
PARTIES = "453=3|448=desk|447=D|452=3|448=algo|447=P|452=122|448=house|452=4|"


def logged_on(echo, version):
    wire = echo.connect(version)
    wire.log_on(1, "141=Y|")[0].has(f"8={version}|35=A")
    return wire


def sent_as(echo, version, kind, fields):
    wire = logged_on(echo, version)
    echo.session.send(kind, fields.replace("|", "\x01"))
    (message,) = wire.feed()
    (copy,) = wire.send("2", 2, "7=2|16=2|")
    assert copy.pairs[9:-1] == message.pairs[7:-1]
    assert (copy[8], copy[35]) == (version, message[35])
    return message


def test_the_version_changes_only_at_a_reset_and_outlives_a_restart(tmp_path, echo):
    wire = echo.connect(FIX_42)
    wire.log_on()[0].has("8=FIX.4.2")
    wire.connection.close("gone")
    echo.session.send("8", f"{REPORT}54=1|150=F|39=2|".replace("|", "\x01"))
    wire.feed()
    echo.store.close()
    echo = Echo(tmp_path)
    with closing(echo.store):
        (logout,) = echo.connect(FIX_50).log_on(2)
        assert "FIX.4.2" in logout.has("8=FIXT.1.1|35=5|34=1")[58]
        assert (echo.session.next_in, echo.session.next_out) == (2, 2)
        logon, report = echo.connect(FIX_50).log_on(1, "141=Y|")
    logon.has("8=FIXT.1.1|1137=9")
    report.has("8=FIXT.1.1|150=F|20=")


@pytest.mark.parametrize(
    ("key", "answers"), [("95=5|96=right|", 1), ("554=right|", 1), ("96=wrong|", 0)]
)
def test_a_key_may_come_in_raw_data(echo, key, answers):
    assert len(echo.connect(FIX_42).log_on(1, key)) == answers


@pytest.mark.parametrize("version", VERSIONS)
def test_each_listed_value_is_accepted_and_no_other(echo, version):
    wire, dictionary = logged_on(echo, version), DICTIONARIES[version]
    for tag in dictionary.choices.keys() & dictionary.tags:
        values = [*dictionary.choices[tag], "other"]
        first = echo.session.next_in
        messages = (
            wire.encode("B", seq, f"{tag}={value}|") for seq, value in enumerate(values, first)
        )
        assert [each[35] for each in wire.feed(b"".join(messages))] == ["j"] * (len(values) - 1) + [
            "3"
        ]


def test_only_service_pack_2_is_spoken_over_fixt(echo):
    assert echo.connect(FIX_50).send("A", 1, "98=0|108=0|1137=7|") == []
    wire = logged_on(echo, FIX_50)
    wire.send("D", 2, f"1128=6|{ORDER}40=1|")[0].has("35=3|371=1128|373=5")
    wire.send("D", 3, f"1128=9|{ORDER}40=1|")[0].has("35=D")


@pytest.mark.parametrize(
    ("version", "given", "read"),
    [
        (FIX_42, "40=5|", "40=1|59=7|"),
        (FIX_42, "40=B|59=0|44=1|", "44=1|40=2|59=7|"),
        (FIX_42, "40=B|59=1|", "40=B|59=1|"),
        (FIX_42, "40=1|47=P|204=0|200=202703|205=1|", "40=1|200=202703|528=P|541=20270301|"),
        (FIX_42, "109=c|40=1|76=b|", "40=1|453=2|448=b|447=D|452=1|448=c|447=D|452=3|"),
        (FIX_50, "40=2|111=9|1138=5|1028=Y|", "40=2|111=5|"),
        (FIX_50, "40=2|2593=2|2594=4|2595=Y|2594=2|2595=N|1100=4|", "40=2|1100=4|"),
        (FIX_50, "453=1|448=a|2376=24|452=122|40=2|", "453=1|448=a|452=122|40=2|"),
        (FIX_44, "453=2|448=a|5001=x|448=b|5001=y|40=2|", "453=2|448=a|448=b|40=2|"),
    ],
)
def test_the_application_reads_fix_44_one_by_one_and_in_runs(echo, version, given, read):
    wire, count = logged_on(echo, version), 3 * LEARN_EVERY
    wire.feed(b"".join(wire.encode("D", 2 + each, ORDER + given) for each in range(count)))
    bodies = [zip(each.tags[11:], each.values[11:], strict=True) for each in echo.received]
    assert ["".join(f"{tag}={value}|" for tag, value in each) for each in bodies] == [read] * count
    assert echo.received[-1].is_checked


def test_a_run_whose_messages_translate_differently_keeps_each_as_it_was(echo):
    wire, types = logged_on(echo, FIX_42), "2" * 2 * LEARN_EVERY + "25B22B52" * 4
    wire.feed(
        b"".join(wire.encode("D", n, f"{ORDER}40={each}|") for n, each in enumerate(types, 2))
    )
    meant = {"2": ("2", None), "5": ("1", "7"), "B": ("2", "7")}
    assert [(each.fields["40"], each.fields.get("59")) for each in echo.received] == [
        meant[each] for each in types
    ]


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        ("54=1|150=0|39=0|", "20=0|150=0|39=0|32=0|31=0"),
        (
            "54=1|150=F|39=1|32=1|31=2|527=7|851=1|12=0.1|13=3|479=USD|",
            "20=0|150=1|32=1|527=|851=|12=0.1|479=",
        ),
        ("54=1|150=F|39=2|136=1|137=1|139=4|797=Y|", "20=0|150=2|136=|137=|797="),
        ("54=1|150=H|39=4|19=T1|32=1|", "20=1|150=1|39=4|19=T1|32=1"),
        ("54=1|150=I|39=A|790=s|", "20=3|150=A|790=|32="),
        ("54=1|150=5|39=0|", "150=5|39=5"),
        ("54=1|150=5|39=1|", "150=5|39=1"),
        ("54=1|150=D|39=0|378=8|636=Y|", "150=D|378=4|636="),
        ("54=1|150=8|39=8|103=99|58=a=b|", "103=0|58=a=b"),
        ("54=C|150=0|39=0|442=3|555=2|600=A|624=1|600=B|624=2|", "54=2|442=3|555=|600="),
        ("54=2|150=0|39=0|40=P|18=a|211=-1|", "40=P|18=|211=-1"),
        ("54=2|150=0|39=0|18=G a|", "18=G"),
        ("54=2|150=0|39=0|200=202703|541=20270301|", "200=202703|205=1|541="),
        ("54=2|150=0|39=0|40=2|59=7|", "40=B|59=0"),
        (f"57=desk|54=1|150=0|39=0|528=P|{PARTIES}", "57=desk|109=desk|439=house|47=P|453=|528="),
    ],
)
def test_a_report_in_fix_42(echo, written, sent):
    sent_as(echo, FIX_42, "8", written + REPORT).has(sent)


@pytest.mark.parametrize(
    ("version", "kind", "written", "sent"),
    [
        (FIX_42, "9", "37=1|11=b|41=a|39=0|434=1|102=6|526=s|", "35=9|102=2|526="),
        (FIX_42, "j", "45=2|372=D|380=6|", "35=j|380=0"),
        (
            FIX_42,
            "r",
            "128=x|11=m|37=9|530=7|531=7|533=3|",
            "35=B|128=x|148=mass_cancelled m|58=orders: 3",
        ),
        (FIX_42, "r", "11=m|37=NONE|530=1|531=0|532=1|58=why|", "35=9|11=m|41=m|102=2|58=why|532="),
        (FIX_50, "r", "11=m|37=9|530=7|531=7|", "1369=9|532="),
        (FIX_50, "r", "11=m|37=NONE|530=7|531=0|", "1369=NONE|532=99"),
        (FIX_50, "8", f"{REPORT}527=7|851=2|111=5|18=a|", "880=7|1057=Y|1138=5|1094=8"),
        (FIX_50, "8", f"{REPORT}167=GOVT|65=A|{PARTIES}", "167=|65=|453=3"),
    ],
)
def test_other_answers(echo, version, kind, written, sent):
    sent_as(echo, version, kind, written).has(sent)


def test_a_session_that_hears_of_other_versions_leaves_out_their_values(echo):
    echo.session.mix_versions()
    report = sent_as(echo, FIX_44, "8", f"{REPORT}{PARTIES}529=1 E|")
    assert report.pairs[14:-1] == [
        (453, "3"), (448, "desk"), (447, "D"), (452, "3"), (448, "algo"), (448, "house"),
        (452, "4"), (529, "1"),
    ]  # fmt: skip


@pytest.mark.parametrize("version", VERSIONS)
def test_a_message_in_another_version_ends_the_session(echo, version):
    wire = logged_on(echo, version)
    wire.version = VERSIONS[VERSIONS.index(version) - 1]
    assert outline(wire.send("0", 2), 8) == [("5", "2", version)]
    assert wire.connection.state is State.LOGGING_OUT
