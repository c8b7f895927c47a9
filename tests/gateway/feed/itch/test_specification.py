"""Every field of every message, as the independent parser `itchfeed` reads it."""

import io

import numpy as np
import pytest
from itch import indicators
from itch.parser import MessageParser

from tests.engine.flow import Flow
from tests.gateway.feed.itch.test_encoder import Published
from tests.gateway.feed.test_books import applied, bust_of_any, opened
from twinbook.gateway.feed.checkpoint import CheckpointStore
from twinbook.gateway.feed.itch.decoder import split
from twinbook.gateway.feed.pipeline import Checkpoint, Pipeline

PRICES = range(1, 200_000 * 10_000 + 1)
POSITIVE = range(1, 2**64)
ANY = range(2**64)


def letters(text):
    return {each.encode() for each in text}


def padded(codes, size):
    return {each.ljust(size) for each in codes}


ALLOWED = {
    "stock_locate": range(2**16),
    "tracking_number": range(2**16),
    "timestamp": range(86_400 * 10**9),
    "event_code": indicators.SYSTEM_EVENT_CODES,
    "market_category": indicators.MARKET_CATEGORY,
    "financial_status_indicator": indicators.FINANCIAL_STATUS_INDICATOR,
    "round_lot_size": POSITIVE,
    "round_lots_only": letters("Y"),
    "issue_classification": indicators.ISSUE_CLASSIFICATION_VALUES,
    "issue_sub_type": padded(indicators.ISSUE_SUB_TYPE_VALUES, 2),
    "authenticity": letters("P"),
    "short_sale_threshold_indicator": letters("YN "),
    "ipo_flag": letters("YN "),
    "luld_ref": letters("12 "),
    "etp_flag": letters("YN "),
    "etp_leverage_factor": ANY,
    "inverse_indicator": letters("YN"),
    "trading_state": indicators.TRADING_STATES,
    "reserved": letters(" "),
    "reason": {b"    ", b"AUCT", b"HALT", b"CLSD", b"LIMT", b"DLST"},  # the venue's own
    "order_reference_number": ANY,
    "buy_sell_indicator": letters("BS"),
    **dict.fromkeys(["shares", "executed_shares", "cancelled_shares", "match_number"], POSITIVE),
    **dict.fromkeys(["price", "execution_price", "cross_price"], PRICES),
    **dict.fromkeys(["far_price", "near_price", "current_reference_price"], range(PRICES.stop)),
    **dict.fromkeys(["paired_shares", "imbalance_shares"], ANY),
    "printable": letters("YN"),
    "cross_type": letters("OCH"),
    "imbalance_direction": letters("BSNO"),
    "variation_indicator": indicators.PRICE_VARIATION_INDICATOR,
}


def stream_of(seed):
    flow, _, matcher, opening = opened(Flow, seed)
    pipeline = Pipeline(matcher.catalog, Checkpoint(), 2**24)
    list(pipeline.apply(opening))
    for _ in range(40):
        list(pipeline.apply(events := applied(flow.batch(20), flow, matcher)))
        list(pipeline.apply(applied(bust_of_any(events, flow, matcher), flow, matcher)))
    return pipeline.retransmit_buffer.contents()[0]


def test_every_field_has_a_value_that_the_specification_allows():
    seen = set()
    for data in map(stream_of, range(8)):
        messages = list(MessageParser().parse_file(io.BytesIO(data)))
        assert [each.to_bytes() for each in messages] == list(split(data))
        for each in messages:
            fields = dict(vars(each))
            assert fields.pop("stock", b"A").decode("ascii").isprintable()
            assert {name: it for name, it in fields.items() if it not in ALLOWED[name]} == {}
            seen.add(each.message_type)
    assert seen == letters("SRHAECXDPQIB")


def as_first_release(venue, path, old, new):
    """Save a venue's checkpoint as release 0.1.0 would have, with some bytes replaced."""
    fields = venue.pipeline.checkpoint()._asdict()
    fields["blocks"] = np.frombuffer(venue.data.replace(old, new), np.uint8)
    fields = {name: fields[name] for name in fields.keys() - {"runs", "epoch", "rules_version"}}
    np.savez(path, version=1, venue=bytes(16).hex(), **fields)
    return CheckpointStore(path, bytes(16))


def test_the_directory_in_a_checkpoint_of_the_first_release_is_corrected(tmp_path):
    venue = Published()
    venue.submit("a", "sell", 200_000, 1)
    venue.submit("left out", "sell", 500_000, 1)
    assert b"YQZ P   " in venue.data
    loaded = as_first_release(venue, tmp_path / "feed.npz", b"YQZ ", b"N   ").load()
    assert (loaded.blocks.tobytes(), loaded.renamings) == (venue.data, 0)


@pytest.mark.parametrize("price", [7, 300_000])
def test_a_first_release_that_published_a_higher_price_is_rebuilt_and_renamed(price, tmp_path):
    venue = Published()
    venue.submit("a", "sell", price, 1)
    sent = (70_000).to_bytes(4), (3 * 10**9).to_bytes(4)
    loaded = as_first_release(venue, tmp_path / "feed.npz", *sent).load()
    assert loaded.seq == 0 != loaded.renamings
