"""Numbers and dates."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from twinbook.cli.orders.dates import parse_time
from twinbook.cli.orders.numbers import Numbers
from twinbook.engine.model.times import format_time

INSTANTS = st.datetimes(datetime(2000, 1, 2), datetime(2099, 1, 1), timezones=st.just(UTC))


def nanoseconds(instant):
    return (instant - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1) * 1000


@given(
    units=st.integers(-(10**15), 10**15) | st.integers(0, 10**6),
    places=st.integers(0, 6),
    mark=st.sampled_from(".,"),
    gap=st.sampled_from(["", "other", " ", "\xa0", "'"]),
)
def test_a_number_is_read_exactly_or_called_ambiguous(units, places, mark, gap):
    value = Decimal(units).scaleb(-places)
    gap = ".,".replace(mark, "") if gap == "other" else gap
    text = f"{value:,f}".translate({ord(","): gap, ord("."): mark})
    assert Numbers(mark).read(text, "it") == value
    try:
        assert Numbers(point_is_usual=False).read(text, "it") == value
    except ValueError as error:
        assert "ambiguous" in str(error)
        assert text[-4] in ".," and len(text.lstrip("-")) <= 7


@given(st.text("0123456789.,+-eE '٣", max_size=9))
def test_any_text_is_refused_or_keeps_its_digits(text):
    with suppress(ValueError):
        value = Numbers().read(text, "it")
        digits = "".join(filter(str.isdigit, text.lower().partition("e")[0]))
        assert digits.isascii()
        assert value.as_tuple().digits == Decimal(int(digits)).as_tuple().digits


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (".5", "0.5"),
        ("+5.", "5"),
        ("0,125", "0.125"),
        ("1,23,456.5", "123456.5"),
        ("1E-08", "1e-8"),
        ("1.25025E+03", "1250.25"),
    ],
)
def test_other_formats_of_numbers(text, value):
    assert Numbers().read(text, "it") == Decimal(value)


@pytest.mark.parametrize("text", ["1,23,4", "1.2.3", "12 34", "1,2345.6", "$5", "5%", ".", "-"])
def test_what_is_no_number(text):
    with pytest.raises(ValueError, match="is not a number"):
        Numbers().read(text, "it")


@given(
    INSTANTS,
    st.sampled_from([
        "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S UTC", "%Y/%m/%d %H:%M:%S", "%Y%m%d-%H:%M:%S",
        "%d.%m.%Y %H:%M:%S", "%d %b %Y %H:%M:%S", "%B %d, %Y %I:%M:%S %p", "%d-%b-%y %H:%M:%S",
        "%a, %d %b %Y %H:%M:%S GMT",
    ]),
)  # fmt: skip
def test_usual_formats_of_a_time(instant, format):
    assert parse_time(instant.strftime(format), "it") == nanoseconds(instant.replace(microsecond=0))


@given(INSTANTS, st.integers(-720, 840))
def test_offsets_and_fractions(instant, minutes):
    text = instant.astimezone(timezone(timedelta(minutes=minutes))).isoformat()
    assert parse_time(text, "it") == nanoseconds(instant)


@given(INSTANTS, st.sampled_from([("dmy", "%d/%m/%Y"), ("mdy", "%m/%d/%Y")]))
def test_a_date_with_slashes_is_that_days_end_or_ambiguous(instant, style):
    order, text = style[0], instant.strftime(style[1])
    end = nanoseconds(
        instant.replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(days=1)
    )
    assert parse_time(text, "it", order) == end
    if instant.day <= 12 and instant.day != instant.month:
        with pytest.raises(ValueError, match="ambiguous"):
            parse_time(text, "it")
    else:
        assert parse_time(text, "it") == end


def test_a_date_with_points_has_its_day_first_unless_the_user_says_otherwise():
    assert parse_time("03.04.2026", "it") == parse_time("2026-04-03", "it")
    assert parse_time("03.04.2026", "it", "mdy") == parse_time("2026-03-04", "it")


@given(st.integers(1, 2**63 - 1))
def test_a_written_time_reads_back(instant):
    assert parse_time(format_time(instant), "it") == instant


@pytest.mark.parametrize(
    "text",
    [
        "2026-02-30",
        "2026-03-04 25:00",
        "4 Foo 2026",
        "46085",
        "9999-12-31",
        "2026-03-04-05:00",
        "2026-03-04 9:00 EST",
    ],
)
def test_what_is_no_date(text):
    with pytest.raises(ValueError, match="cannot be read as a date"):
        parse_time(text, "it")
