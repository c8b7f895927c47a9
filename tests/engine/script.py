"""A runner for tables of commands and their expected events, in the notation of docs/rules.md."""

import re
from datetime import UTC, datetime

from twinbook import Engine
from twinbook.engine.model.events import MOVEMENTS
from twinbook.engine.model.parameters import Scope, specs_of

MONDAY = datetime(2030, 1, 7, tzinfo=UTC)


def check(table, book="pin", engine=None):
    """Run each `command -> event; event` line, and return the engine. `accepted` is left out."""
    if engine is None:
        engine = Engine({"ACME": 1}, ["trader", "X", "Y"], book=book)
        engine.advance(time_of("00:00"))
    trades = []
    for line in re.sub(r"\n\s*->", ";", table).strip().splitlines():
        command, _, expected = line.partition("->")
        results = run(engine, *command.split(), trades=trades)
        assert results == [each.strip() for each in expected.split(";") if each], line.strip()
        engine._matcher.check_invariants()
    return engine


def futures(book="pin"):
    """The venue of docs/spreads.md."""
    engine = Engine(dict.fromkeys(["MAR", "JUN", "SEP"], 1), ["trader", "X", "Y"], book=book)
    engine.add_instrument("MAR-JUN", 1, legs={"MAR": 1, "JUN": -1})
    engine.add_instrument("JUN-SEP", 1, legs={"JUN": 1, "SEP": -1})
    engine.add_instrument("FLY", 1, legs={"MAR": 1, "JUN": -2, "SEP": 1})
    return engine


def funded(book="pin"):
    """The venue of docs/funds.md."""
    engine = Engine(accounts=["trader", "X", "Y"], book=book)
    engine.add_asset("USD", 2)
    engine.add_instrument("ACME", 1, base="SHARE", quote="USD")
    engine.advance(time_of("00:00"))
    return engine


def time_of(text):
    """Read `HH:MM[:SS]` from a Monday's midnight on; hours may go past 24."""
    hours, minutes, seconds = [*map(int, text.split(":")), 0][:3]
    return (int(MONDAY.timestamp()) + 3600 * hours + 60 * minutes + seconds) * 10**9


def run(engine, verb, *words, trades=None):
    options = dict(word.split("=") for word in words if "=" in word)
    words = [word for word in words if "=" not in word]
    if verb in ("book", "implied"):
        bids, asks = (engine.depth if verb == "book" else engine.implied_depth)(**options)
        levels = [("bid", each) for each in bids] + [("ask", each) for each in asks]
        return [f"{side} {level.qty:f}@{level.price}" for side, level in levels]
    if verb == "balances":
        return [f"{b.account} {b.total}/{b.held} {b.asset}" for b in engine.balances(**options)]
    for name, read in (("expires", time_of), ("post_only", "true".__eq__), ("duration_ms", int)):
        if name in options:
            options[name] = read(options[name])
    if "holidays" in options:
        options["holidays"] = options["holidays"].split(",")
    if "early_closes" in options:
        options["early_closes"] = dict([options["early_closes"].split("T")])
    if verb == "bust":
        events = engine.bust(next(each for each in trades if each.trade_id == int(words[0])))
    else:
        events = send(engine, verb, words, options)
    if trades is not None:
        trades += [each for each in events if each.event == "trade"]
    has_spreads = any(each.legs for each in engine._matcher.catalog.instruments)
    return [describe(event, has_spreads) for event in events if event.event != "accepted"]


def send(engine, verb, words, options):
    match verb:
        case "list":
            engine.add_instrument(*words, **options)
            return []
        case "set":
            if set(options) <= {*specs_of(Scope.INSTRUMENT), "base", "quote"}:
                options["symbol"] = "ACME"
            return engine.configure(**options)
        case "venue_schedule":
            return engine.configure(schedule=options or None)
        case "schedule":
            return engine.configure(symbol="ACME", schedule=options or None)
        case "phase":
            return engine.set_phase(*words, **options)
        case "at":
            return engine.advance(time_of(*words))
        case "cancel" | "mass_cancel" | "cancel_all" | "delist" | "close_account":
            return getattr(engine, verb)(*words, **options)
        case "deposit" | "withdraw":
            return getattr(engine, verb)(*words, **options)
    qty, _, price = "".join(words[1:]).partition("@")
    if verb == "modify":
        return engine.modify(words[0], price=price or None, qty=qty or None, **options)
    return engine.submit(words[0], verb, price or None, qty or None, **options)


def describe(event, with_symbol=False):
    amount = "@".join(f"{each:f}" for each in (event.qty, event.price) if each is not None)
    words = {
        "trade": [
            event.symbol if with_symbol else None,
            event.id or "-",
            event.maker_id or "-",
            amount,
            *(f"{name} {fee}" for name in ("fee", "maker_fee") if (fee := getattr(event, name))),
        ],
        "busted": [event.id, event.maker_id, amount],
        **dict.fromkeys(MOVEMENTS, (event.account, event.amount, event.asset, event.reason)),
        "delisted": [event.symbol],
        "modified": [event.id, amount, event.reason],
        "cancelled": [event.id, amount.partition("@")[0], event.reason],
        "refilled": [event.id, str(event.shown)],
        "band": [event.side, amount],
        "imbalance": [amount, event.side, event.side and event.leaves],
    }.get(event.event, [event.id, event.reason])
    return " ".join(str(word) for word in [event.event, *words] if word is not None)
