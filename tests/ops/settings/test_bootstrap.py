"""Tests that `venue.toml` reaches the engine through commands, and is compared with it later."""

import zoneinfo
from datetime import UTC, datetime
from pathlib import Path

import pytest

from twinbook.engine.errors import InputError
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.model.times import time_of
from twinbook.engine.records import EventKind
from twinbook.ops.settings.bootstrap import opening_commands
from twinbook.ops.settings.drift import disagreements
from twinbook.ops.settings.market import AccountSettings, InstrumentSettings, MarketSettings
from twinbook.ops.settings.venue import load_market

FULL = """
utc_offset = "-05:00"
breaker_1_percent = 6.5
schedule = { open = 09:30:00, close = "16:00", days = ["mon", "tue"] }

[[instruments]]
symbol = "MAR"
tick = "0.25"
allocation = "pro_rata"
negative_prices = true
reference_price = "-1.75"
band_percent = 5

[[instruments]]
symbol = "JUN"
tick = "0.25"
schedule = { opening_auction = "17:45", open = "18:00", close = "17:00" }

[[accounts]]
name = "desk"
stp = "cancel_maker"
max_order_notional = 1000000.5
"""

CALENDARS = """
time_zone = "America/New_York"
schedule = { open = "09:30", close = "16:00" }
holidays = [2026-12-25, "2027-01-01"]
early_closes = { 2026-12-24 = 13:00:00, "2026-12-31" = "14:00" }

[[instruments]]
symbol = "BTC-USD"
tick = "0.01"
lot = "0.0001"
min_order_qty = "0.001"
min_order_notional = "10"

[[instruments]]
symbol = "DAX"
tick = "0.5"
time_zone = "Europe/Berlin"
holidays = []

[[accounts]]
name = "desk"
stp = "decrement"
max_hidden_slices = 500
max_combinations = 5

[[accounts]]
name = "fund"
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(text):
        (tmp_path / "venue.toml").write_text(text)
        return load_market(tmp_path)

    return write_and_load


def opened(market, version=2):
    matcher = Matcher()
    apply(matcher, commands.begin_epoch(1, version), opening_commands(market, version))
    return matcher


def apply(matcher, *batches):
    for batch in batches:
        assert EventKind.REFUSED not in matcher.apply(batch, 0)["kind"]


def utc(text):
    return time_of(datetime.fromisoformat(text).replace(tzinfo=UTC))


def test_a_new_venue_has_its_settings(load):
    market = load(FULL)
    matcher = opened(market)
    tables = matcher.image().tables
    columns = ["allocation", "reference_price", "band_bp", "days", "close"]
    assert tables["instruments"][columns].tolist()[0] == (1, -7, 500, 3, 16 * 3600)
    assert tables["instruments"]["close"][1] == (24 + 17) * 3600
    assert tables["venue"][["utc_offset", "breaker_1_bp"]].tolist() == [(-300, 650)]
    assert disagreements(market, matcher) == []


def test_each_difference_is_named(load):
    matcher = opened(load(FULL))
    changes = {"max_open_orders": 5, "blocked": True}
    matcher.apply(commands.configure(matcher.catalog, changes, account="desk"), 0)
    edited = FULL.replace("band_percent = 5", 'lot = "10"').replace("JUN", "SEP")
    assert disagreements(load(edited.replace("-05:00", "-04:00")), matcher) == [
        "utc_offset of the venue is -04:00 in venue.toml but -05:00 in the journal",
        "the instrument SEP is in venue.toml but not in the journal",
        "the instrument JUN is in the journal but not in venue.toml",
        "lot of the instrument MAR is 10 in venue.toml but 1 in the journal",
        "band_percent of the instrument MAR is none in venue.toml but 5 in the journal",
        "max_open_orders of the account desk is none in venue.toml but 5 in the journal",
    ]
    moved = disagreements(load(FULL.replace('"17:00"', '"16:00"')), matcher)
    assert "close 16:00:00" in moved[0] and "close 17:00:00" in moved[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"pro_rata"',
            '"fifo"',
            r"instruments\[1\].allocation: must be one of price_time, pro_rata",
        ),
        ('"-1.75"', '"1.1"', "reference_price: must be a multiple of 0.25"),
        ("band_percent = 5", "band_percent = 101", "band_percent: must be from 0.01 to 100"),
        ("band_percent = 5", "halt_ms = true", "halt_ms: must be an exact number"),
        ('"-05:00"', '"EST"', 'utc_offset: must be like "\\+01:00"'),
        ('"16:00"', '"4pm"', "schedule.*: a time of day must be like"),
        ('"17:45"', '"18:15"', "must follow in that order"),
        ('"mon"', '"monday"', "days must be a list of some of mon, tue"),
        ("close =", "shut =", "needs open and close"),
    ],
)
def test_a_mistake_names_its_key(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(FULL.replace(old, new, 1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("New_York", "Gotham", "time_zone: must be a zone such as"),
        ("time_zone", 'utc_offset = "-05:00"\ntime_zone', "time_zone takes the place of"),
        ('"2027-01-01"', '"1/1/27"', "holidays: a date must be like"),
        ("holidays = []", "holidays = 2026-12-25", r"instruments\[2\].holidays: must be a list"),
        ('"14:00"', '"2pm"', "early_closes: a time of day must be like"),
        ('"0.001"', '"0.00015"', "min_order_qty: must be a multiple of 0.0001"),
        ('"0.0001"', '"tiny"', r"^[^\n]*lot: it 'tiny' is not a number$"),
        ("= 5\n", "= 0\n", "max_combinations: must be from 1 to"),
    ],
)
def test_a_mistake_in_a_calendar_or_a_minimum_names_its_key(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(CALENDARS.replace(old, new, 1))


def test_a_new_venue_keeps_its_calendar_and_a_later_listing_follows_it(load):
    market = load(CALENDARS)
    matcher = opened(market)
    assert disagreements(market, matcher) == []
    assert matcher.image().tables["instruments"]["min_order_qty"][0] == 10
    apply(matcher, commands.list_instrument(2, Instrument.of("LATE", 1)))

    def trading(time):
        matcher.apply(commands.tick(), utc(time))
        phases = matcher.image().tables["instruments"]["phase"]
        return [matcher.catalog.instruments[n].symbol for n in (phases == 0).nonzero()[0]]

    assert trading("2026-12-24 17:59") == ["BTC-USD", "LATE"]
    assert trading("2026-12-24 18:00") == []
    assert trading("2026-12-25 14:45") == ["DAX"]
    assert trading("2027-03-13 13:31") == ["DAX"]
    assert trading("2027-03-15 13:31") == ["BTC-USD", "DAX", "LATE"]


def test_the_venues_schedule_never_closes_an_instrument_that_has_its_own(load):
    events = Matcher().apply(opening_commands(load(FULL)), utc("2026-12-24 12:00"))
    assert events["instrument"][events["kind"] == EventKind.CLOSED].tolist() == [0]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("New_York", "Chicago", "time_zone of the venue is America/Chicago|is America/New_York"),
        (
            'time_zone = "America/New_York"',
            'utc_offset = "-05:00"',
            "time_zone of the venue is none|is America/New_York",
        ),
        ("2026-12-25, ", "", "holidays of the venue lacks 2026-12-25|has 2026-12-25"),
        (
            '"14:00"',
            '"15:00"',
            "early_closes of the venue has 2026-12-31 at 15:00:00|has 2026-12-31 at 14:00:00",
        ),
        ("holidays = []", "", "holidays of the instrument DAX is the venue's|is empty"),
        ('"0.001"', '"0.01"', "min_order_qty of the instrument BTC-USD is 0.01|0.001"),
        ("max_combinations = 5", "", "max_combinations of the account desk is none|5"),
    ],
)
def test_a_difference_in_a_calendar_a_minimum_or_a_share_is_named(load, old, new, expected):
    found = disagreements(load(CALENDARS.replace(old, new)), opened(load(CALENDARS)))
    assert found == [expected.replace("|", " in venue.toml but ") + " in the journal"]


def test_a_change_of_the_venues_schedule_is_named_once(load):
    market = load(CALENDARS)
    for schedule in ({"open": "10:00", "close": "16:00"}, None):
        matcher = opened(market)
        apply(matcher, commands.configure(matcher.catalog, {"schedule": schedule}))
        (found,) = disagreements(market, matcher)
        assert found.startswith("schedule of the venue is")


def test_a_venue_that_began_under_the_first_rules_agrees_before_and_after_its_upgrade(load):
    market = load(FULL)
    matcher = opened(market, version=1)
    assert matcher.image().tables["instruments"]["days"][0] == 3
    assert disagreements(market, matcher) == []
    apply(matcher, commands.begin_epoch(1))
    assert disagreements(market, matcher) == []
    (found,) = disagreements(load(FULL.replace('"16:00"', '"15:00"')), matcher)
    assert found.startswith("schedule of the instrument MAR is")
    apply(matcher, commands.configure(matcher.catalog, {"schedule": market.schedule}))
    apply(matcher, commands.configure(matcher.catalog, {"time_zone": "America/New_York"}))
    zoned = FULL.replace('utc_offset = "-05:00"', 'time_zone = "America/New_York"')
    assert disagreements(load(zoned), matcher) == []


def test_what_is_delisted_or_closed_belongs_in_the_file_no_longer(load):
    matcher = opened(load(CALENDARS))
    catalog = matcher.catalog
    apply(matcher, life_cycle.delist(catalog, "BTC-USD"), life_cycle.close_account(catalog, "desk"))
    assert disagreements(load(CALENDARS), matcher) == [
        "the instrument BTC-USD is in venue.toml but is delisted in the journal",
        "the account desk is in venue.toml but is closed in the journal",
    ]
    head, _, dax, _, fund = CALENDARS.split("\n\n")
    assert disagreements(load("\n".join([head, dax, fund])), matcher) == []
    apply(matcher, commands.list_instrument(2, Instrument.of("BTC-USD", 5)))
    again = '[[instruments]]\nsymbol = "BTC-USD"\ntick = 5'
    assert disagreements(load("\n".join([head, again, dax, fund])), matcher) == []


def test_an_update_of_the_zone_database_is_reported_while_it_concerns_the_future(load, tmp_path):
    market = load(CALENDARS)
    matcher = opened(market)
    matcher.apply(commands.tick(), utc("2026-12-24 12:00"))
    database = next(Path(each) for each in zoneinfo.TZPATH if Path(each, "America").is_dir())
    updated = tmp_path / "America" / "New_York"
    updated.parent.mkdir()
    zoneinfo.reset_tzpath([str(tmp_path), *zoneinfo.TZPATH])
    try:
        updated.write_bytes((database / "America/Detroit").read_bytes())  # differs up to 1975
        assert disagreements(market, matcher) == []
        updated.write_bytes((database / "America/Panama").read_bytes())  # has no summer time
        assert disagreements(market, matcher) == [
            "time_zone of the venue: on 2027-03-14, America/New_York is at -05:00 in this host's"
            " time zone database but at -04:00 in the journal; run `twinbook admin set"
            " time_zone=America/New_York` on a host whose database is up to date"
        ]
    finally:
        zoneinfo.reset_tzpath()


def test_every_lasting_parameter_has_a_key():
    sections = [MarketSettings, InstrumentSettings, AccountSettings]
    keyless = {
        key
        for scope, section in enumerate(sections)
        for key in specs_of(Scope(scope))
        if key not in section.model_fields
    }
    assert keyless == {"index_reference", "index_value", "blocked"}
