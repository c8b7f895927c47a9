"""The fast ways of reading and checking a message, against the general ones."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.gateway.fix.peers import frame
from twinbook.gateway.fix.session.codec import Garbled, Oversized, Reader, frame_message
from twinbook.gateway.fix.session.validation import check, template_like

ORDER = (
    "35=D|34=2|49=a|52=20270115-08:00:00|56=b|11=x|453=1|448=p|5001=desk|54=1|38=5|40=2|44=1.5|"
    "60=20270115-08:00:00.123|"
)
PIECES = st.sampled_from(
    ["", "|", "=", "0", "1", "9", ".", "-", "Z", "\n", "\xff", "|58=x", "x" * 9000]
)


def read_all(reader, data):
    reader.feed(data)
    outcomes = []
    while True:
        try:
            message = reader.read()
        except Garbled as error:
            outcomes.append(str(error))
            continue
        except Oversized:
            return [*outcomes, "oversized"]
        if message is None:
            return outcomes
        if message.values[0] == "FIX.4.4":
            message, fault = (message, None) if message.is_checked else check(message)
            outcomes.append((message.fields, fault))


def reader_with_template():
    reader = Reader()
    reader.feed(frame(ORDER) * 2)
    reader.learn(template_like(reader.read()))
    assert reader.read().is_checked
    return reader


@settings(max_examples=600)
@given(st.integers(0, len(ORDER) + 20), st.integers(0, 2), PIECES, st.booleans())
def test_a_template_changes_no_verdict(start, length, piece, is_framed_after):
    text = ORDER if is_framed_after else frame(ORDER).decode()
    text = text[:start] + piece + text[start + length :]
    data = frame(text) if is_framed_after else text.replace("|", "\x01").encode("latin-1")
    data += frame(ORDER)
    assert read_all(reader_with_template(), data) == read_all(Reader(), data)


@pytest.mark.parametrize("filler", ["\x7f", "\xff"])
def test_checksums_of_any_length(filler):
    for length in range(700):
        fields = f"35=0|58={filler * length}|"
        assert frame_message(fields.replace("|", "\x01")) == frame(fields)
