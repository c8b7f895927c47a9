"""A client's catalog, when the node leaves the names of other accounts blank."""

import numpy as np
import pytest

from twinbook.engine.records import BY_LEGS, EVERYONE, UNKNOWN
from twinbook.gateway.client.listings import Listings
from twinbook.gateway.client.partitioned.catalog import MergedCatalog, Numbering
from twinbook.replication.messages.client import Listed
from twinbook.replication.transport.handshake import Refusal


def after_logons(*lists, has_all_names=False):
    listings = Listings()
    for names in lists:
        listings.take_whole(Listed([], names), has_all_names)
    return listings


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (["", "b"], ["a", "b", "", "d"], ["a", "b", "", "d"]),  # keys were added
        (["", "b"], ["a", "b", "c"], ["a", "b", "c"]),  # a failover to a node that sends all
        (["a", "b", "c"], ["", "b"], ["a", "b", "c"]),  # and back
    ],
)
def test_a_new_logon_fills_in_blanks_and_forgets_no_name(first, second, expected):
    catalog = after_logons(first, second).catalog
    assert catalog.accounts == expected
    assert list(map(catalog.account_number, expected)) == [
        number if name else UNKNOWN for number, name in enumerate(expected)
    ]


@pytest.mark.parametrize(
    ("second", "has_all_names"), [(["b"], False), (["", "c"], False), (["a"], True)]
)
def test_a_logon_that_contradicts_a_known_name_is_refused(second, has_all_names):
    with pytest.raises(Refusal, match="lost the end of its history"):
        after_logons(["", "b"], second, has_all_names=has_all_names)


def test_additions_follow_what_this_connection_was_sent():
    listings = after_logons(["a", "b", "c"], ["a", "b"])
    listings.take_additions(Listed([], ["c", "d"]))
    assert listings.catalog.accounts == ["a", "b", "c", "d"]


def test_a_merged_account_keeps_its_partitions_number_if_that_is_free():
    catalog, later = MergedCatalog(), MergedCatalog()
    offers = [("c", 2), ("c", 3), ("d", 2), ("a", 0)]
    assert [catalog.number_of_account(*each) for each in offers] == [2, 2, 3, 0]
    later.take_over(catalog)
    assert later.accounts == catalog.accounts == ["a", "", "c", "d"]


def test_a_blank_account_has_no_number_in_either_direction():
    numbering = Numbering()
    numbering.update({3: 2})
    assert numbering.inward(np.array([2, 0, 3, UNKNOWN])).tolist() == [3] + [UNKNOWN] * 3
    special = [UNKNOWN, EVERYONE, BY_LEGS]
    assert numbering.outward(np.array([3, 0, *special])).tolist() == [2, UNKNOWN, *special]
