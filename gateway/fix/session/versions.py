"""What a client of each version of FIX may send, as differences from FIX 4.4.

A FIX 4.2 client may also use the tags and messages of FIX 4.4, as many do where 4.2 has none.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from string import ascii_uppercase

from twinbook.gateway.fix.session.dictionary import (
    CHOICES,
    FORMATS,
    GROUPS,
    HEADER,
    LAYOUTS,
    MESSAGE_TYPES,
    TAGS,
    MessageLayout,
    MsgType,
    Version,
    words,
)
from twinbook.gateway.fix.session.tags import Tag

FIX_50_SP2 = "9"  # ApplVerID

# The PartyRole that stands in later versions for each of these fields of FIX 4.2.
PARTY_ROLES_42 = {
    Tag.EXEC_BROKER: "1",
    Tag.CLIENT_ID: "3",
    Tag.CLEARING_FIRM: "4",
    Tag.CLEARING_ACCOUNT: "38",
}
# The OrdType of an order at the close in FIX 4.2, by that of a market and of a limit order.
ON_CLOSE_42 = {"1": "5", "2": "B"}
CAPACITIES_42 = frozenset("AIPW")  # the values that Rule80A and OrderCapacity share
SECURITY_TYPES_42 = words("FHA FHL FN GN GOVT MUNI RP RVRP SL ZOO")  # which later versions lack

# Terms of FIX 5.0 that restrict how an order trades. They reach the application, to be refused.
RESTRICTIONS_50 = {
    Tag.LEG_ORDER_QTY: "LegOrderQty",
    Tag.SECONDARY_DISPLAY_QTY: "SecondaryDisplayQty",
    Tag.DISPLAY_METHOD: "DisplayMethod",
    Tag.MATCH_INCREMENT: "MatchIncrement",
    Tag.MAX_PRICE_LEVELS: "MaxPriceLevels",
    Tag.PRICE_PROTECTION_SCOPE: "PriceProtectionScope",
    Tag.PEG_SECURITY_ID: "PegSecurityID",
    Tag.PEG_SYMBOL: "PegSymbol",
    Tag.TRIGGER_TYPE: "TriggerType",
    Tag.NO_MATCH_INST: "NoMatchInst",
    Tag.EXPOSURE_DURATION: "ExposureDuration",
    Tag.AUCTION_TYPE: "AuctionType",
    Tag.MIN_QTY_METHOD: "MinQtyMethod",
    Tag.SELF_MATCH_PREVENTION_ID: "SelfMatchPreventionID",
}

Groups = dict[str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The messages and fields of one version."""

    message_types: frozenset[str]
    tags: frozenset[str]
    ignored: frozenset[str]  # its other tags, which are taken out of an application message
    header: frozenset[str]
    layouts: dict[str, MessageLayout]
    groups: Groups
    own_groups: dict[str, Groups]  # of the types of message whose groups differ from the others'
    formats: dict[str, str]
    choices: dict[str, frozenset[str]]


def tags_in(*ranges: Iterable[int]) -> frozenset[str]:
    """Return some tag numbers as text."""
    return frozenset(str(number) for each in ranges for number in each)


def _widened(message_type: str, *optional: str, required: tuple[str, ...] = ()) -> MessageLayout:
    layout = LAYOUTS[message_type]
    allowed = None if layout.optional is None else layout.optional | set(optional)
    return MessageLayout(layout.required + required, allowed)


def _with_choices(more: dict[str, Iterable[str]]) -> dict[str, frozenset[str]]:
    return CHOICES | {tag: CHOICES.get(tag, frozenset()).union(each) for tag, each in more.items()}


def _with_members(more: Groups) -> Groups:
    return GROUPS | {count: GROUPS.get(count, ()) + members for count, members in more.items()}


_FIX_44 = Dictionary(
    MESSAGE_TYPES, TAGS, frozenset(), HEADER, LAYOUTS, GROUPS, {}, FORMATS, CHOICES
)

TAGS_42 = tags_in(range(1, 101), range(102, 220), (223, 231), range(262, 447))
_READ_42 = TAGS | {
    *PARTY_ROLES_42,
    Tag.RULE80_A,
    Tag.MATURITY_DAY,
    Tag.RATIO_QTY,
    Tag.ON_BEHALF_OF_SENDING_TIME,
}
_GROUPS_42 = _with_members(
    {Tag.NO_RELATED_SYM: (Tag.MATURITY_DAY, Tag.PUT_OR_CALL, Tag.TRADING_SESSION_ID)}
)
_LEGS_42 = (*GROUPS[Tag.NO_UNDERLYINGS], Tag.RATIO_QTY, Tag.SIDE)
_FIX_42 = replace(
    _FIX_44,
    tags=_READ_42,
    ignored=TAGS_42 - _READ_42,
    header=HEADER | {Tag.ON_BEHALF_OF_SENDING_TIME},
    layouts=LAYOUTS
    | {
        each: _widened(each, required=(Tag.SYMBOL,))
        for each in (MsgType.NEW_ORDER, MsgType.CANCEL, MsgType.REPLACE, MsgType.STATUS_REQUEST)
    },
    groups=_GROUPS_42,
    own_groups={MsgType.SECURITY_DEFINITION_REQUEST: _GROUPS_42 | {Tag.NO_RELATED_SYM: _LEGS_42}},
    choices=_with_choices({Tag.ORD_TYPE: "5ABCFH", Tag.SECURITY_TYPE: SECURITY_TYPES_42 | {"?"}}),
)

_HEADER_50 = HEADER | {Tag.APPL_VER_ID, Tag.APPL_EXT_ID, Tag.CSTM_APPL_VER_ID}
_SESSION_LAYOUTS_50 = {
    MsgType.LOGON: _widened(
        MsgType.LOGON, Tag.DEFAULT_APPL_VER_ID, Tag.DEFAULT_APPL_EXT_ID,
        Tag.DEFAULT_CSTM_APPL_VER_ID, Tag.SESSION_STATUS, Tag.TEXT, Tag.ENCODED_TEXT_LEN,
        Tag.ENCODED_TEXT, required=(Tag.DEFAULT_APPL_VER_ID,),
    ),
    MsgType.LOGOUT: _widened(MsgType.LOGOUT, Tag.SESSION_STATUS),
    MsgType.REJECT: _widened(
        MsgType.REJECT, Tag.REF_APPL_VER_ID, Tag.REF_APPL_EXT_ID, Tag.REF_CSTM_APPL_VER_ID
    ),
}  # fmt: skip
_READ_50 = TAGS | _HEADER_50 | {*RESTRICTIONS_50, Tag.DISPLAY_QTY}
_SECURITY_TYPES_50 = words(
    "? BAB BDBSKT BDN BNST CAMM CAN CAP CASH CDS CFD CLCP CLLR CMB CMDTYSWAP CN COLLBSKT CPIB"
    " CRLTNSWAP CTB DIGITAL DIMSUMCORP DIMSUMSOV DR DVDNDSWAP DVPLDG EQBSKT EQFWD ETC ETF ETN"
    " EUFRN EUMTN EUNCP EUSTLQN EUTD EXOTIC FLR FRA FRN FUTSWAP FWD FWDFRTAGMT FWDSWAP FXBN FXDN"
    " FXFWD FXNDF FXNDS FXSPOT FXSWAP INDEX IRS JCD LOANLEASE MCPIB MMF MN MRGNLOAN NCD NCP OOC"
    " OOF OOP Other PRCORP PROV PRTFLIOSWAP RCD RTRNSWAP SECDERIV SFP SLQN SOV SPOTFWD SPREADBET"
    " SWAPTION TB TDR TFRN TLQN TMB TMCP TRS VARSWAP VRDO XMISSION"
)
# The fields of InstrumentExtension, FinancingDetails and SpreadOrBenchmarkCurveData.
_FIXED_INCOME = tags_in(
    [668, 869, 788, 898], range(913, 920), [218, 220, 221, 222, 662, 663, 699, 761]
)
_CHOICES_50 = _with_choices(
    {
        Tag.APPL_VER_ID: [FIX_50_SP2],
        Tag.DEFAULT_APPL_VER_ID: [FIX_50_SP2],
        Tag.ORD_TYPE: "5ABCFHQRS",
        Tag.SIDE: "H",
        Tag.SECURITY_TYPE: _SECURITY_TYPES_50,
        Tag.TIME_IN_FORCE: "89ABC",
        Tag.MASS_CANCEL_REQUEST_TYPE: "89ABC",
        Tag.MASS_STATUS_REQ_TYPE: ["9", "10"],
    }
)
_FIX_50 = replace(
    _FIX_44,
    message_types=MESSAGE_TYPES.union(
        (first + second for first in "BCD" for second in ascii_uppercase), ["EA", "EB"]
    ),
    tags=_READ_50,
    ignored=tags_in(range(957, 2965), range(40_000, 43_124), range(50_000, 50_003)) - _READ_50,
    header=_HEADER_50,
    layouts=LAYOUTS | _SESSION_LAYOUTS_50,
    groups=_with_members(
        {
            Tag.NO_ALLOCS: (Tag.ALLOC_HANDL_INST,),
            Tag.NO_LEGS: (Tag.LEG_ORDER_QTY, Tag.LEG_SETTL_CURRENCY),
            Tag.NO_RELATED_SYM: (
                Tag.PUT_OR_CALL, Tag.CURRENCY, Tag.QUOTE_TYPE, Tag.SETTL_TYPE, Tag.SETTL_DATE,
                Tag.MD_ENTRY_SIZE, Tag.NO_INSTR_ATTRIB, *_FIXED_INCOME,
            ),
            Tag.NO_TRD_REG_TIMESTAMPS: (
                Tag.TRD_REG_TIMESTAMP, Tag.TRD_REG_TIMESTAMP_TYPE, Tag.TRD_REG_TIMESTAMP_ORIGIN,
            ),
        }
    ),
    formats=FORMATS | {Tag.DISPLAY_QTY: FORMATS[Tag.MAX_FLOOR]},
    choices=_CHOICES_50,
)  # fmt: skip

DICTIONARIES = {
    Version.FIX_42.value: _FIX_42,
    Version.FIX_44.value: _FIX_44,
    Version.FIX_50.value: _FIX_50,
}
"""Each version's dictionary, by its BeginString."""
