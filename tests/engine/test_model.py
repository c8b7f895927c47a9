"""Random flow gives the model's events, and keeps every invariant after every command."""

import random
from types import SimpleNamespace

import pytest

from tests.engine.model import Model, Outcome
from tests.engine.venues import small_venue
from twinbook.engine import commands
from twinbook.engine.records import ABSENT, Action, Column, Command, CommandFlag, EventKind


def random_command(rng, spread):
    action = rng.choices([Action.NEW, Action.CANCEL, Action.MODIFY], [5, 2, 2])[0]
    side = rng.choice([1, 2])
    number = rng.randrange(300)
    price = 1000 + (1 if side == 2 else -1) * rng.randint(-spread // 4, spread)
    return SimpleNamespace(
        action=action,
        account=rng.randrange(2),
        instrument=rng.randrange(2),
        id=rng.choice([number, 2**64 - 1 - number, f"id-{number}"]),
        side=side if action == Action.NEW else 0,
        tif=int(rng.random() < 0.1),
        price=rng.choice([price, ABSENT]) if action == Action.MODIFY else price,
        qty=rng.randint(1, 20),
        flags=CommandFlag.DEFAULT_SYMBOL,
    )


def records_of(command):
    fields = dict(vars(command))
    texts = {Column.ID: fields.pop("id")} if isinstance(command.id, str) else {}
    return commands._build(fields.pop("action"), Command, texts, **fields)


def outcomes(events):
    texts = {}
    for event in events:
        if event["kind"] == EventKind.TEXT:
            texts[Column(event["column"]).name.lower()] = commands.decode_text(event)
        else:
            yield Outcome(*(texts.get(name, event[name]) for name in Outcome._fields))
            texts = {}


@pytest.mark.parametrize("spread", [2, 20, 400])
@pytest.mark.parametrize("book", ["pin", "ladder"])
def test_the_engine_agrees_with_the_model(spread, book):
    rng, model, matcher = random.Random(spread), Model(), small_venue(book)
    for _ in range(4000):
        command = random_command(rng, spread)
        assert list(outcomes(matcher.apply(records_of(command), 0))) == model.apply(command)
        matcher.check_invariants()
    assert matcher.resting_orders == len(model.orders) > 100
