"""The commands and the files that rebuild a market whose instruments come and go."""

from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from twinbook.cli.audit.case_files import SETTINGS_FILE, write_case
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument, Leg
from twinbook.engine.model.legs import check_listing, combination, format_legs
from twinbook.engine.records import UNKNOWN, Action, EventKind
from twinbook.ops.audit.case import Case
from twinbook.ops.audit.rebuilding import commands_for
from twinbook.ops.settings.venue import load_market

TERMS = [
    {"price": 5},
    {"price": 5, "tif": "day"},
    {"price": 5, "tif": "at_open"},
    {"type": "market", "tif": "at_close"},
    {"type": "trailing_stop", "trail": 2},
    {"type": "stop", "stop_price": 7},
]


def random_command(random, catalog, id):
    """Return a listing, a delisting or a bid, or raise ValueError if the one chosen cannot be."""
    symbol, kind = random.choice("ABCST"), random.choice(["list", "list", "delist", "bid", "bid"])
    legs = tuple(map(Leg, random.sample("ABC", 2), (1, -1)))
    if kind == "delist":
        return life_cycle.delist(catalog, symbol)
    if kind == "bid":
        named = random.choice([symbol, format_legs(legs)])
        terms = random.choice(TERMS) | {"symbol": named, "side": "buy", "qty": 1}
        return commands.order_command(catalog, Action.NEW, id, **terms)
    if catalog.instrument_number(symbol) != UNKNOWN:
        raise ValueError("it is listed")
    instrument = Instrument.of(symbol, random.choice(["1", "0.5"]))
    if symbol in "ST":
        made = combination(legs, catalog)
        instrument = Instrument(symbol, made.tick, made.lot, made.legs)
    check_listing(instrument, catalog)
    return commands.list_instrument(len(catalog.instruments), instrument, catalog)


@settings(max_examples=40)
@given(st.randoms(use_true_random=True))
def test_any_history_of_listings_is_rebuilt_and_written(tmp_path_factory, random):
    matcher = Matcher()
    history = [commands.open_account(0, "ann"), commands.list_instrument(0, Instrument.of("A", 1))]
    for command in history:
        matcher.apply(command, 0)
    for id in range(60):
        with suppress(ValueError):
            history.append(random_command(random, matcher.catalog, id))
            matcher.apply(history[-1], 0)

    rebuilt = Matcher()
    assert EventKind.REFUSED not in rebuilt.apply(commands_for(matcher.image()), 0)["kind"]
    assert rebuilt.catalog.instruments == matcher.catalog.instruments
    assert rebuilt.catalog.delisted == matcher.catalog.delisted
    names = ["id", "instrument", "lane", "price", "hidden", "expires"]
    ours, theirs = (each.image().tables["orders"][names].tolist() for each in (matcher, rebuilt))
    assert ours == theirs

    folder = tmp_path_factory.mktemp("case")
    write_case(Case.of([(command, 0) for command in history]), folder)
    written = load_market(folder / SETTINGS_FILE).catalog().instruments
    assert written[0].symbol == "A" and {*written} <= {*matcher.catalog.instruments}
