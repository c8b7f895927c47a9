"""Which events of other clients `twinbook send` prints."""

import pytest

from twinbook.cli.sending.event_filter import EventFilter
from twinbook.engine.records import Event, EventFlag, EventKind, Reason

ACCEPTED, TRADE = EventKind.ACCEPTED, EventKind.TRADE


@pytest.mark.parametrize("part_size", range(1, 9))
def test_a_command_is_kept_or_dropped_whole_however_it_is_cut(part_size):
    events = Event.zeros(8)
    events["id"] = range(8)
    events["seq"] = [1, 1, 2, 2, 2, 2, 3, 4]
    events["kind"] = [ACCEPTED] * 4 + [TRADE] + [ACCEPTED] * 3
    events["sender"][-1] = 5
    chosen = EventFilter()
    parts = [chosen.select(events[at : at + part_size]) for at in range(0, 8, part_size)]
    assert [id for part in parts for id in part["id"]] == [2, 3, 4, 5, 7]


@pytest.mark.parametrize(
    ("kind", "reason", "is_kept"),
    [
        (EventKind.BUSTED, Reason.OPERATOR, True),
        (EventKind.TRIGGERED, Reason.NONE, True),
        (EventKind.MODIFIED, Reason.SELF_TRADE, True),
        (EventKind.CANCELLED, Reason.DELISTED, True),
        (EventKind.MODIFIED, Reason.NONE, False),
    ],
)
def test_what_others_do_to_our_orders_is_kept(kind, reason, is_kept):
    events = Event.zeros(1)
    events["seq"], events["kind"], events["reason"] = 1, kind, reason
    events["flags"] = EventFlag.MAKER_HIDDEN
    assert len(EventFilter().select(events)) == is_kept


def test_partitions_that_number_commands_alike_are_kept_apart():
    events = Event.zeros(3)
    events["partition"], events["kind"] = [0, 1, 0], [TRADE, ACCEPTED, ACCEPTED]
    assert EventFilter().select(events)["partition"].tolist() == [0, 0]
