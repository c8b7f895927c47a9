"""The examples in docs/rules.md and docs/engine.md are true, and the rule book is complete."""

import doctest
import re

import pytest

from tests.conftest import ROOT
from tests.engine.script import check, futures
from twinbook.engine.matcher import BOOKS
from twinbook.engine.model.parameters import SPECS
from twinbook.engine.records import EventKind, Reason
from twinbook.ops.settings.bootstrap import opening_commands
from twinbook.ops.settings.venue import load_market

RULES = (ROOT / "docs" / "rules.md").read_text()
EXAMPLES = re.findall(r"```orders\n(.*?)```", RULES, re.DOTALL)
SPREADS = (ROOT / "docs" / "spreads.md").read_text()
SPREAD_EXAMPLES = re.findall(r"```spreads\n(.*?)```", SPREADS, re.DOTALL)


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("number", range(len(SPREAD_EXAMPLES)))
def test_spread_example(number, book):
    check(SPREAD_EXAMPLES[number], engine=futures(book))


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("number", range(len(EXAMPLES)))
def test_example(number, book):
    check(EXAMPLES[number], book)


def test_every_reason_and_setting_is_explained():
    names = [each.name.lower() for each in Reason if each] + [spec.key for spec in SPECS]
    assert [name for name in names if f"`{name}`" not in RULES] == []


def test_every_reason_and_kind_of_event_has_an_example():
    names = {each.name.lower() for each in (*Reason, *EventKind)}
    assert names - set(re.findall(r"\w+", "".join(EXAMPLES + SPREAD_EXAMPLES))) == {
        *("taker_leg", "maker_leg", "both_legs"),  # the notation leaves these out
        *("none", "accepted", "text", "applied", "refused"),
        *("invalid_field", "disconnected", "legs_apart"),  # of raw records, a node and a client
    }


@pytest.mark.parametrize("page", [RULES, SPREADS], ids=["rules", "spreads"])
def test_the_settings_example_loads(tmp_path, page):
    (tmp_path / "venue.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert len(opening_commands(load_market(tmp_path))) > 5


def test_the_embedding_examples():
    text = (ROOT / "docs" / "engine.md").read_text().replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, "engine.md", None, 0)
    results = doctest.DocTestRunner().run(examples)
    assert results.attempted and not results.failed
