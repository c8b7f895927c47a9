"""Small venues and raw batches for the engine's tests."""

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Action, Command


def small_venue(book="pin", instruments=2, accounts=3):
    matcher = Matcher(book)
    parts = [commands.list_instrument(n, Instrument.of(f"S{n}", 1)) for n in range(instruments)]
    parts += [commands.open_account(n, f"A{n}") for n in range(accounts)]
    matcher.apply(join_commands(parts), 0)
    return matcher


def batch(**columns):
    """Make commands from columns, each a value or a sequence."""
    rows = Command.zeros(max(np.size(values) for values in columns.values()))
    for name, values in columns.items():
        rows[name] = values
    return rows


def one_by_one(rows):
    """Split a batch into its commands, each with its texts."""
    return np.split(rows, np.flatnonzero(rows["action"] != Action.TEXT) + 1)[:-1]
