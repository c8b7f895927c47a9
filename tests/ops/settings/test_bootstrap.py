"""Tests that `venue.toml` reaches the engine through commands, and is compared with it later."""

import pytest

from twinbook.engine.errors import InputError
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.records import EventKind
from twinbook.ops.settings.bootstrap import disagreements, opening_commands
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


@pytest.fixture
def load(tmp_path):
    def write_and_load(text):
        (tmp_path / "venue.toml").write_text(text)
        return load_market(tmp_path)

    return write_and_load


def opened(market):
    matcher = Matcher()
    assert EventKind.REFUSED not in matcher.apply(opening_commands(market), 0)["kind"]
    return matcher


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


def test_every_lasting_parameter_has_a_key():
    sections = [MarketSettings, InstrumentSettings, AccountSettings]
    keyless = {
        key
        for scope, section in enumerate(sections)
        for key in specs_of(Scope(scope))
        if key not in section.model_fields
    }
    assert keyless == {"index_reference", "index_value", "blocked"}
