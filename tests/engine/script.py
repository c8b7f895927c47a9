"""Runs a table of commands and checks the events of each, in the notation of docs/rules.md."""

from twinbook import Engine


def check(table, book="pin"):
    """Run each `command -> event; event` line, and return the engine. `accepted` goes unsaid."""
    engine = Engine({"ACME": 1}, ["trader", "X", "Y"], book=book)
    for line in table.strip().splitlines():
        command, _, expected = line.partition("->")
        results = run(engine, *command.split())
        assert results == [each.strip() for each in expected.split(";") if each], line.strip()
        engine._matcher.check_invariants()
    return engine


def run(engine, verb, *words):
    options = dict(word.split("=") for word in words if "=" in word)
    words = [word for word in words if "=" not in word]
    if verb == "book":
        bids, asks = engine.depth(**options)
        levels = [("bid", each) for each in bids] + [("ask", each) for each in asks]
        return [f"{side} {level.qty}@{level.price}" for side, level in levels]
    if verb == "cancel":
        events = engine.cancel(words[0], **options)
    else:
        qty, _, price = words[1].partition("@")
        if verb == "modify":
            events = engine.modify(words[0], price=price or None, qty=qty or None, **options)
        else:
            events = engine.submit(words[0], verb, price, qty, **options)
    return [describe(event) for event in events if event.event != "accepted"]


def describe(event):
    if event.event == "trade":
        return f"trade {event.id} {event.maker_id} {event.qty}@{event.price}"
    if event.event == "modified":
        return f"modified {event.id} {event.qty}@{event.price}"
    if event.event == "cancelled":
        return f"cancelled {event.id} {event.qty} {event.reason}"
    return f"{event.event} {event.id} {event.reason}"
