"""The session layer's tables for each version, against the dictionaries that come with QuickFIX."""

import random
from collections import defaultdict
from contextlib import closing
from functools import cache, partial
from xml.etree import ElementTree

import pytest

from tests.gateway.fix import rig
from tests.gateway.fix.peers import FIX_42, FIX_44, FIX_50, VERSIONS, dictionaries, frame
from twinbook.engine.model.catalog import Instrument
from twinbook.gateway.fix.orders import echo
from twinbook.gateway.fix.session import dictionary
from twinbook.gateway.fix.session.dictionary import Version
from twinbook.gateway.fix.session.outbound import translator
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.versions import DICTIONARIES

FILES = {FIX_42: ["FIX42"], FIX_44: ["FIX44"], FIX_50: ["FIX50SP2", "FIXT11"]}


class Theirs:
    """One version as QuickFIX has it. A message or a group maps its tags to "is required"."""

    def __init__(self, version):
        self.names, self.values, self.data, self.messages = {}, {}, set(), {}
        self.groups = defaultdict(lambda: defaultdict(dict))  # by the type of message
        for name in FILES[version]:
            root = ElementTree.parse(dictionaries() / f"{name}.xml").getroot()
            for field in root.find("fields"):
                tag = self.names[field.get("name").upper()] = field.get("number")
                self.values[tag] = self.values.get(tag) or {each.get("enum") for each in field}
                self.data |= {tag} if field.get("type") == "DATA" else set()
            self._components = {each.get("name"): each for each in root.iterfind("components/*")}
            for each in [root.find("header"), *root.find("messages")]:
                kind = each.get("msgtype", "header")
                self.messages[kind] = dict(self._members(kind, each))

    def _members(self, kind, element, is_required=True):
        for each in element:
            is_needed = is_required and each.get("required") == "Y"
            if each.tag == "component":
                yield from self._members(kind, self._components[each.get("name")], is_needed)
                continue
            tag = self.names[each.get("name").upper()]
            if each.tag == "group":
                self.groups[kind][tag].update(self._members(kind, each))
            yield tag, is_needed

    def allowed_in(self, kind):
        return set(self.messages[kind]).union(self.messages["header"], *self.groups[kind].values())

    def check(self, kind, pairs):
        """Assert that a message has the required tags, and only allowed tags and values."""
        tags, messages = {tag for tag, _ in pairs}, self.messages
        assert {tag for tag, is_required in messages[kind].items() if is_required} <= tags, pairs
        assert tags <= self.allowed_in(kind), pairs
        for tag, value in pairs:
            assert not self.values[tag] or set(value.split(" ")) <= self.values[tag], (tag, pairs)


theirs_of = cache(Theirs)


def test_each_tag_has_the_name_that_a_dictionary_gives():
    theirs = {pair for version in VERSIONS for pair in theirs_of(version).names.items()}
    ours = {name.replace("_", ""): tag for name, tag in vars(Tag).items() if name.isupper()}
    assert ours.items() - theirs == {
        ("CANCELONDISCONNECT", "8013"),
        ("SELFMATCHPREVENTION", "2964"),
    }


def test_fix_44_has_exactly_its_tags_and_types():
    theirs = theirs_of(FIX_44)
    assert theirs.values.keys() == dictionary.TAGS - dictionary.BORROWED
    assert theirs.values["35"] == dictionary.MESSAGE_TYPES
    assert theirs.data <= set(dictionary.DATA_AFTER.values())
    assert (
        theirs.messages["header"].keys() | theirs.groups["header"]["627"].keys()
        == dictionary.HEADER
    )


@pytest.mark.parametrize("version", VERSIONS)
def test_what_a_version_allows_in_a_request_is_accepted(version):
    theirs, ours = theirs_of(version), DICTIONARIES[version]
    assert theirs.messages.keys() - {"header"} <= ours.message_types
    assert theirs.messages["header"].keys() <= ours.header
    for tag in ours.choices.keys() - {"1128"}:
        assert theirs.values.get(tag, set()) <= ours.choices[tag], tag
    for kind in ours.layouts.keys() & theirs.messages.keys() - dictionary.SESSION_LAYOUTS.keys():
        assert theirs.allowed_in(kind) <= ours.tags | ours.ignored, kind
        groups = ours.own_groups.get(kind, ours.groups)
        for count, members in theirs.groups[kind].items():
            if read := [tag for tag in members if tag not in ours.ignored]:
                assert count in groups, (kind, count)
                assert read[0] == groups[count][0], (kind, count)
                assert set(read) <= set(groups[count]), (kind, count)


@pytest.mark.parametrize(
    ("version", "lenient", "strict"),
    [
        (FIX_42, {"D21", "G21", "V264", "V267", "V146", "e55"}, set()),
        (FIX_44, {"V264", "V267", "V146"}, set()),
        (FIX_50, {"V264"}, {"F41", "G41", "H11", "AB555", "AC41", "AC11", "AC555"}),
    ],
)
def test_required_fields_differ_only_where_it_is_meant(version, lenient, strict):
    theirs, layouts = theirs_of(version).messages, DICTIONARIES[version].layouts
    kinds = layouts.keys() & theirs.keys()
    ours = {kind + tag for kind in kinds for tag in layouts[kind].required}
    wanted = {
        kind + tag for kind in kinds for tag, is_required in theirs[kind].items() if is_required
    }
    assert (wanted - ours, ours - wanted) == (lenient, strict)


@pytest.mark.parametrize("version", VERSIONS)
def test_whatever_an_order_of_any_version_has_its_report_is_valid(version):
    theirs, translate = theirs_of(version), translator(Version(version), mixes_versions=True)
    base = {"37": "1", "17": "e", "150": "F", "39": "1", "55": "X", "54": "1"}
    base |= {"151": "0", "14": "1", "6": "1"}
    own = {"54", "40", "59", "18", "103", "378", "442", "851", "447", "452", "803"}
    for tag in own | echo.IN_LEG_REPORT | echo.IN_MASS_CANCEL_REPORT:
        sources = VERSIONS if tag not in ("103", "378", "851", "59", "18") else [FIX_44]
        given = set().union(*(theirs_of(each).values.get(tag, ()) for each in sources))
        for value in given or ["x"]:
            text = "".join(f"{t}={v}\x01" for t, v in (base | {tag: value}).items())
            _, text = translate("8", text)
            theirs.check("8", [each.split("=") for each in text.split("\x01")[:-1]])


REQUESTS = {
    "D": "11=<ID>|55=X|54=<SIDE>|40=2|38=<QTY>|44=10",
    "G": "11=<ID>|41=<OLD>|55=X|54=<SIDE>|40=2|38=<QTY>|44=10",
    "F": "11=<ID>|41=<OLD>|55=X|54=<SIDE>",
    "H": "11=<OLD>|55=X|54=<SIDE>|790=s",
    "AB": "11=<ID>|54=B|40=2|38=<QTY>|44=0|555=2|600=X|624=1|600=Y|624=2",
    "q": "11=<ID>|530=<SCOPE>",
    "AF": "584=s|585=<SCOPE>",
    "E": "66=list",
}
CHANGES = [
    "97=Y", "50=desk", "115=hub", "1=nobody", "11=<OLD>", "55=Y", "55=NONE", "54=9", "54=C", "54=H",
    "40=1", "40=5", "40=B", "40=Q", "40=3|211=1", "40=P|18=a|211=1", "59=3", "59=7", "59=9", "18=6",
    "111=1", "1138=1", "1100=4", "109=c", "47=P", "528=G", "526=s", "581=1", "167=CS", "2964=4",
    "453=1|448=p|447=D|452=3", "5001=x",
]  # fmt: skip


@pytest.mark.parametrize("version", VERSIONS)
def test_every_answer_of_the_order_flow_is_valid(tmp_path, version, monkeypatch):
    monkeypatch.setattr(rig, "frame", partial(frame, version=version))
    chance, theirs = random.Random(version), theirs_of(version)
    pair = rig.Pair("main", [Instrument.of(symbol, "0.01") for symbol in "XY"])
    with closing(rig.Rig(tmp_path, pair)) as acceptor:
        client = acceptor.client(logon="1137=9|" * (version == FIX_50))
        for count in range(600):
            kind = chance.choice([*REQUESTS, *"DDD"])
            text = "|".join([REQUESTS[kind], *chance.sample(CHANGES, chance.randint(0, 2))])
            values = {"ID": count, "OLD": count - chance.randint(1, 9), "QTY": chance.randint(0, 5)}
            for name, value in (
                values | {"SIDE": chance.choice("12"), "SCOPE": chance.choice("127")}
            ).items():
                text = text.replace(f"<{name}>", str(value))
            fields = dict(each.split("=") for each in text.split("|"))
            pairs = (
                text.split("|")
                if kind == "AB"
                else [f"{tag}={value}" for tag, value in fields.items()]
            )
            pairs.sort(key=lambda each: each.split("=")[0] not in dictionary.HEADER)
            client.send(kind, "|".join(pairs) + "|")
            if count % 5 == 0:
                pair.order(f"other{count}", chance.choice(["buy", "sell"]), "10", 3, symbol="X")
                acceptor.run_until_idle()
        for message in client.inbox:
            theirs.check(message[35], [(str(tag), value) for tag, value in message.pairs[:-1]])
    kinds = {each[35] for each in client.inbox}
    assert kinds >= {"3", "8", "9", "j", "B" if version == FIX_42 else "r"}
