"""Changes to every slicer: a planted fault, or another size of slice."""

import numpy as np

from twinbook.engine.records import Event
from twinbook.engine.slicer import SLICE_EVENTS, Slicer


def on_each_slice(monkeypatch, alter):
    """Call `alter` with the matcher and the events of each slice, which it may change."""
    create, step = Slicer.__init__, Slicer.step

    def create_with_matcher(self, matcher, *size):
        create(self, matcher, *size)
        self.altered = matcher

    def faulty_step(self):
        events = step(self)
        alter(self.altered, np.frombuffer(events, Event.dtype))
        return events

    monkeypatch.setattr(Slicer, "__init__", create_with_matcher)
    monkeypatch.setattr(Slicer, "step", faulty_step)


def set_slice_events(monkeypatch, **by_book):
    create = Slicer.__init__

    def create_sized(self, matcher):
        create(self, matcher, by_book.get(matcher.book, SLICE_EVENTS))

    monkeypatch.setattr(Slicer, "__init__", create_sized)
