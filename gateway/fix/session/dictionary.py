"""What FIX 4.4 says about the fields and messages that the acceptor reads."""

import re
from enum import IntEnum
from string import ascii_lowercase, ascii_uppercase, digits
from typing import NamedTuple

BEGIN_STRING = "FIX.4.4"


class Tag:
    """Tags stay text, as on the wire. This is no Enum because look-ups in one are slow."""

    ACCOUNT = "1"
    BEGIN_SEQ_NO = "7"
    BEGIN_STRING = "8"
    CL_ORD_ID = "11"
    END_SEQ_NO = "16"
    EXEC_INST = "18"
    MSG_SEQ_NUM = "34"
    MSG_TYPE = "35"
    NEW_SEQ_NO = "36"
    ORDER_QTY = "38"
    ORD_TYPE = "40"
    ORIG_CL_ORD_ID = "41"
    POSS_DUP_FLAG = "43"
    PRICE = "44"
    REF_SEQ_NUM = "45"
    SENDER_COMP_ID = "49"
    SENDING_TIME = "52"
    SIDE = "54"
    SYMBOL = "55"
    TARGET_COMP_ID = "56"
    TEXT = "58"
    TIME_IN_FORCE = "59"
    POSS_RESEND = "97"
    ENCRYPT_METHOD = "98"
    STOP_PX = "99"
    HEART_BT_INT = "108"
    MAX_FLOOR = "111"
    TEST_REQ_ID = "112"
    ORIG_SENDING_TIME = "122"
    GAP_FILL_FLAG = "123"
    EXPIRE_TIME = "126"
    RESET_SEQ_NUM_FLAG = "141"
    EXPIRE_DATE = "432"
    MULTI_LEG_REPORTING_TYPE = "442"
    MASS_CANCEL_REQUEST_TYPE = "530"
    PASSWORD = "554"
    NO_LEGS = "555"
    MULTI_LEG_RPT_TYPE_REQ = "563"
    LEG_SYMBOL = "600"
    LEG_RATIO_QTY = "623"
    LEG_SIDE = "624"
    WORKING_INDICATOR = "636"
    ORD_STATUS_REQ_ID = "790"
    SELF_MATCH_PREVENTION = "2964"  # borrowed from later versions of FIX


class MsgType:
    HEARTBEAT = "0"
    TEST_REQUEST = "1"
    RESEND_REQUEST = "2"
    REJECT = "3"
    SEQUENCE_RESET = "4"
    LOGOUT = "5"
    EXECUTION_REPORT = "8"
    CANCEL_REJECT = "9"
    LOGON = "A"
    NEW_ORDER = "D"
    CANCEL = "F"
    REPLACE = "G"
    STATUS_REQUEST = "H"
    BUSINESS_REJECT = "j"
    MASS_CANCEL = "q"
    MASS_CANCEL_REPORT = "r"
    NEW_MULTILEG = "AB"
    REPLACE_MULTILEG = "AC"


class SessionRejectReason(IntEnum):
    """SessionRejectReason (373). The name is the Text of the Reject."""

    INVALID_TAG_NUMBER = 0
    REQUIRED_TAG_MISSING = 1
    TAG_NOT_DEFINED_FOR_THIS_MESSAGE_TYPE = 2
    TAG_WITHOUT_A_VALUE = 4
    VALUE_OUT_OF_RANGE = 5
    INCORRECT_DATA_FORMAT = 6
    WRONG_COMP_ID = 9
    SENDING_TIME_INACCURATE = 10
    INVALID_MESSAGE_TYPE = 11
    TAG_REPEATED = 13
    TAG_OUT_OF_ORDER = 14
    WRONG_GROUP_COUNT = 16


class MessageLayout(NamedTuple):
    required: tuple[str, ...]
    optional: frozenset[str] | None  # None admits every tag of FIX 4.4


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _span(first: int, last: int) -> frozenset[str]:
    return frozenset(map(str, range(first, last + 1)))


def _layout(required: str, optional: str | None = None) -> MessageLayout:
    return MessageLayout(tuple(required.split()), None if optional is None else _words(optional))


_RETIRED = _span(173, 187) | _words(
    "20 24 46 47 51 76 86 92 101 105 109 125 166 204 205 219 261 314 319 370 439 440 449 450 465"
    " 653 685 809 831"
)
TAGS = (_span(1, 956) - _RETIRED) | {Tag.SELF_MATCH_PREVENTION}

MESSAGE_TYPES = frozenset(
    [*digits, *ascii_lowercase, *(set(ascii_uppercase) - set("IOU"))]
    + [f"A{letter}" for letter in ascii_uppercase]
    + [f"B{letter}" for letter in "ABCDEFGH"]
)

REQUIRED_HEADER = ("34", "49", "52", "56")
HEADER = _words(
    "8 9 34 35 43 49 50 52 56 57 90 91 97 115 116 122 128 129 142 143 144 145 212 213 347 369"
    " 627 628 629 630"
)
TRAILER = _words("10 89 93")

SESSION_LAYOUTS = {
    MsgType.HEARTBEAT: _layout("", "112"),
    MsgType.TEST_REQUEST: _layout("112", ""),
    MsgType.RESEND_REQUEST: _layout("7 16", ""),
    MsgType.REJECT: _layout("45", "58 354 355 371 372 373"),
    MsgType.SEQUENCE_RESET: _layout("36", "123"),
    MsgType.LOGOUT: _layout("", "58 354 355"),
    MsgType.LOGON: _layout("98 108", "95 96 141 372 383 384 385 464 553 554 789"),
}
LAYOUTS = SESSION_LAYOUTS | {
    MsgType.NEW_ORDER: _layout("11 54 60 40"),
    MsgType.CANCEL: _layout("41 11 54 60"),
    MsgType.REPLACE: _layout("41 11 54 60 40"),
    MsgType.STATUS_REQUEST: _layout("11 54"),
    MsgType.MASS_CANCEL: _layout("11 530 60"),
    MsgType.NEW_MULTILEG: _layout("11 54 555 60 40"),
    MsgType.REPLACE_MULTILEG: _layout("41 11 54 555 60 40"),
}

# Repeating groups by the tag of their count: the tag that begins an entry, then the others.
GROUPS = {
    count: tuple(members.split())
    for count, members in {
        "78": "79 661 736 467 539 948 80",
        "232": "233 234",
        "384": "372 385",
        "386": "336 625",
        "453": "448 447 452 802",
        "454": "455 456",
        "457": "458 459",
        "539": "524 525 538 804",
        "555": "600 601 602 603 604 607 608 609 764 610 611 248 249 250 251 252 253 257 599 596"
        " 597 598 254 612 942 613 614 615 616 617 618 619 620 621 622 623 624 556 740 739 955 956"
        " 687 690 683 670 564 565 539 654 566 587 588",
        "604": "605 606",
        "627": "628 629 630",
        "670": "671 672 756 673 674 675",
        "683": "688 689",
        "711": "311 312 309 305 457 462 463 310 763 313 542 315 241 242 243 244 245 246 256 595"
        " 592 593 594 247 316 941 317 436 435 308 306 362 363 307 364 365 877 878 318 879 810 882"
        " 883 884 885 886 887",
        "756": "757 758 759 806",
        "802": "523 803",
        "804": "545 805",
        "806": "760 807",
        "864": "865 866 867 868",
        "887": "888 889",
        "948": "949 950 951 952",
        "952": "953 954",
    }.items()
}

# A data field may hold any byte, so the field before it gives its length.
DATA_AFTER = {"93": "89"} | {
    str(tag): str(tag + 1) for tag in (90, 95, 212, *range(348, 365, 2), 445, 618, 621)
}

# OnBehalfOf and DeliverTo, for CompID, SubID and LocationID: an answer swaps them.
_ROUTES = {"115": "128", "116": "129", "144": "145"}
REVERSE_ROUTES = _ROUTES | {back: forth for forth, back in _ROUTES.items()}

_DATE = r"[0-9]{4}(?:0[1-9]|1[0-2])(?:0[1-9]|[12][0-9]|3[01])"
_TIME = r"(?:[01][0-9]|2[0-3]):[0-5][0-9]:(?:[0-5][0-9]|60)(?:\.[0-9]{1,12})?"
_COUNT = "[0-9]{1,18}"
is_count = re.compile(_COUNT).fullmatch

# As regular expressions, none with a group that captures.
FORMATS = {
    tag: pattern
    for tags, pattern in {
        "7 16 34 36 45 108 369 383 789": _COUNT,
        "38 44 99 110 111 152 623": r"-?(?:[0-9]{1,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40})",
        "52 60 122 126 168": f"{_DATE}-{_TIME}",
        "432": _DATE,
        "43 97 114 123 141 464": "[YN]",
    }.items()
    for tag in tags.split()
}

CHOICES = {
    "21": frozenset("123"),
    Tag.ORD_TYPE: frozenset("12346789DEGIJKLMP"),
    Tag.SIDE: frozenset("123456789ABCDEFG"),
    Tag.TIME_IN_FORCE: frozenset("01234567"),
    Tag.ENCRYPT_METHOD: frozenset("0123456"),
    Tag.MASS_CANCEL_REQUEST_TYPE: frozenset("1234567"),
    Tag.SELF_MATCH_PREVENTION: frozenset("123"),
    "167": _words(
        "ABS AMENDED AN BA BN BOX BRADY BRIDGE BUYSELL CB CD CL CMBS CMO COFO COFP CORP CP CPP CS"
        " DEFLTED DINP DN DUAL EUCD EUCORP EUCP EUSOV EUSUPRA FAC FADN FOR FORWARD FUT GO IET LOFC"
        " LQN MATURED MBS MF MIO MLEG MPO MPP MPT MT MTN NONE ONITE OPT PEF PFAND PN PS PZFJ RAN"
        " REPLACD REPO RETIRED REV RVLV RVLVTRM SECLOAN SECPLEDGE SPCLA SPCLO SPCLT STN STRUCT"
        " SUPRA SWING TAN TAXA TBA TBILL TBOND TCAL TD TECP TERM TINT TIPS TNOTE TPRN TRAN UST USTB"
        " VRDN WAR WITHDRN XCN XLINKD YANK YCD"
    ),
}
