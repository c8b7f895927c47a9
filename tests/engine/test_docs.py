"""The examples of the rules, spreads, funds and the engine are true, and leave no rule out."""

import doctest
import re

import pytest

from tests.conftest import ROOT
from tests.engine.script import check, funded, futures
from twinbook.engine.matcher import BOOKS
from twinbook.engine.model.parameters import SPECS
from twinbook.engine.records import EventKind, Reason
from twinbook.ops.settings.bootstrap import opening_commands
from twinbook.ops.settings.venue import load_market

RULES = (ROOT / "docs" / "rules.md").read_text()
EXAMPLES = re.findall(r"```orders\n(.*?)```", RULES, re.DOTALL)
SPREADS = (ROOT / "docs" / "spreads.md").read_text()
SPREAD_EXAMPLES = re.findall(r"```spreads\n(.*?)```", SPREADS, re.DOTALL)
FUNDS = (ROOT / "docs" / "funds.md").read_text()
FUND_EXAMPLES = re.findall(r"```funds\n(.*?)```", FUNDS, re.DOTALL)


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("number", range(len(FUND_EXAMPLES)))
def test_fund_example(number, book):
    check(FUND_EXAMPLES[number], engine=funded(book))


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
    assert names - set(re.findall(r"\w+", "".join(EXAMPLES + SPREAD_EXAMPLES + FUND_EXAMPLES))) == {
        *("taker_leg", "maker_leg", "both_legs"),  # the notation leaves these out
        *("none", "accepted", "text", "applied", "refused"),
        *("invalid_field", "disconnected", "legs_apart"),  # of raw records, a node and a client
        *("unknown_asset", "invalid_amount", "transfer", "transfer_returned"),  # likewise
    }


@pytest.mark.parametrize("page", [RULES, SPREADS, FUNDS], ids=["rules", "spreads", "funds"])
def test_the_settings_example_loads(tmp_path, page):
    (tmp_path / "venue.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert len(opening_commands(load_market(tmp_path))) > 5


@pytest.mark.parametrize("page", ["engine.md", "funds.md"])
def test_the_embedding_examples(page):
    text = (ROOT / "docs" / page).read_text().replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, page, None, 0)
    results = doctest.DocTestRunner().run(examples)
    assert results.attempted and not results.failed
