"""The short ways from records to JSON, against the decoded events."""

import json

import pytest

from tests.engine.flow import Flow
from tests.engine.funded_flow import FundedFlow
from tests.engine.spread_flow import SpreadFlow
from twinbook.engine.matcher import Matcher
from twinbook.gateway.http.events import (
    count_events,
    event_slices,
    event_views,
    format_events,
    own_events,
)
from twinbook.gateway.http.responses import to_json


@pytest.mark.parametrize("kind", [Flow, SpreadFlow, FundedFlow])
@pytest.mark.parametrize("seed", range(4))
def test_each_accounts_events_are_formatted_as_their_views_are(kind, seed):
    flow, matcher, total = kind(seed), Matcher(), 0
    for _ in range(80):
        events = matcher.apply(flow.batch(8) if matcher.seq else flow.opening(), flow.time).copy()
        flow.observe(events, catalog := matcher.catalog)
        for account in range(len(catalog.accounts)):
            views = event_views(own := own_events(account, events), catalog)
            texts = [format_events(each, catalog) for each in event_slices(own, 3)]
            assert f"[{','.join(texts)}]" == json.dumps(views, separators=(",", ":"))
            assert count_events(own) == len(views)
            assert all(view["id"] for view in views if "fee" in view)
            assert all(view["maker_id"] for view in views if "maker_fee" in view)
            total += len(views)
    assert total > 300


def test_json_is_ascii_whatever_a_client_has_sent():
    value = {"ids": ["é", "\ud800", "\x7f\n"], "seq": 2**70}
    assert to_json(value).isascii() and json.loads(to_json(value)) == value
