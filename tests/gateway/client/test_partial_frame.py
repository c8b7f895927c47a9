"""Delivery of a frame whose events come in several messages."""

import random

import pytest

from twinbook.engine.records import Event, EventKind
from twinbook.engine.structs import join_rows
from twinbook.gateway.client.partial_frame import PartialFrame
from twinbook.gateway.client.place import Place
from twinbook.replication.transport.handshake import Refusal

SENDER = 7


def events_of(seqs, time=1):
    events = Event.zeros(len(seqs))
    events["seq"] = events["request"] = seqs
    events["sender"], events["time"], events["order"] = SENDER, time, range(len(seqs))
    events["kind"] = EventKind.TRADE
    return events


@pytest.mark.parametrize("whole_commands", [True, False])
def test_any_cuts_and_reconnections_give_each_event_once(whole_commands):
    for seed in range(300):
        chance = random.Random(seed)
        events = events_of(sorted(chance.choices(range(11, 19), k=40)))
        seqs = events["seq"]
        for at in range(39):
            if seqs[at] == seqs[at + 1] and chance.random() < 0.4:
                events["kind"][at] = EventKind.TEXT
        frame, seen, sent = PartialFrame(Place(10, b"a"), SENDER, whole_commands), [], 0
        while frame.start.seq < 20:
            stop, end = min(40, sent + chance.randrange(9)), None
            if sent == 40:
                end = Place(20, b"c")
            elif frame.start.seq < 14 and stop >= (seqs <= 14).sum() >= sent and seed % 2:
                stop, end = (seqs <= 14).sum(), Place(14, b"b")
            seen += frame.take(events[sent:stop], end, chance.random() < 0.2)
            sent, count = stop, sum(map(len, seen))
            complete = (seqs <= frame.through).sum()
            assert count == complete + frame.open_records
            assert frame.answered == seqs[:complete].max(initial=0)
            assert not (whole_commands and frame.open_records)
            assert not count or events["kind"][count - 1] != EventKind.TEXT
            if chance.random() < 0.1 and not frame.is_over:
                frame.rewind()
                sent = (seqs <= frame.start.seq).sum()
        assert join_rows(seen, Event).tobytes() == events.tobytes()


@pytest.mark.parametrize(("whole_commands", "delivered"), [(True, [1, 1]), (False, [1, 1, 2, 2])])
def test_events_are_delivered_before_their_frame_ends(whole_commands, delivered):
    frame = PartialFrame(Place(0), SENDER, whole_commands)
    parts = frame.take(events_of([1, 1, 2, 2, 2]), None, False)
    assert join_rows(parts, Event)["seq"].tolist() == delivered
    assert (frame.through, frame.answered) == (1, 1)


@pytest.mark.parametrize("other", [events_of([1, 2], time=2), events_of([1, 3]), events_of([1])])
def test_another_history_inside_the_frame_is_refused(other):
    frame = PartialFrame(Place(0), SENDER, True)
    frame.take(events_of([1, 2]), None, False)
    frame.rewind()
    with pytest.raises(Refusal, match="does not hold the client's command 2"):
        frame.take(other, Place(3, b"hash"), False)
