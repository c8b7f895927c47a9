"""A program written against a release keeps working."""

import pytest

from tests.releases.conversation import converse
from tests.releases.interface import facts, signature_facts


def test_the_api_the_flags_the_settings_and_the_messages_are_all_still_there(release):
    assert set((release / "interface.txt").read_text().splitlines()) - set(facts()) == set()


def test_a_client_and_a_node_still_say_the_same_bytes(release):
    assert converse() == (release / "conversation.txt").read_text().splitlines()


@pytest.mark.parametrize(
    ("later", "is_compatible"),
    [
        (lambda id, qty=1, side=None: 0, True),
        (lambda id, side=None, qty=1: 0, False),
        (lambda id, qty=2: 0, False),
        (lambda name, qty=1: 0, False),
        (lambda id, *, qty=1: 0, False),
        (lambda id, qty=1, *, side: 0, False),
    ],
)
def test_the_facts_tell_an_addition_from_a_break(later, is_compatible):
    earlier = set(signature_facts("f", lambda id, qty=1: 0))
    assert (earlier <= set(signature_facts("f", later))) == is_compatible
