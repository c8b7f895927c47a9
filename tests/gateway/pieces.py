"""Events as a client without `whole_commands` returns them."""

from twinbook.engine.records import EventKind


def pieces(events, size):
    """Yield pieces of about some size, each with the last command that is whole by then."""
    start = 0
    while start < len(events):
        end = min(len(events), start + size)
        while events["kind"][end - 1] == EventKind.TEXT:
            end += 1
        through = events["seq"][end] - 1 if end < len(events) else events["seq"][-1]
        yield events[start:end], int(through)
        start = end
