"""Simulated time, and the one source of chance."""

import heapq
import itertools
import random
from collections import defaultdict


class Clock:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.now = 0.0
        self.errors_s = defaultdict(float)  # of each host's wall clock
        self.calm = False
        self._agenda = []
        self._order = itertools.count()

    def at(self, time, action):
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def after(self, delay, action):
        self.at(self.now + delay, action)

    def delay(self, usual):
        """About `usual` seconds, and now and then fifty times that, unless all is calm."""
        return self.random.expovariate(1 / usual) * (
            50 if not self.calm and self.chance(0.005) else 1
        )

    def chance(self, probability):
        return self.random.random() < probability

    def run(self, seconds, until=lambda: False):
        """Return whether `until` came to hold in that time."""
        end = self.now + seconds
        while self._agenda and self._agenda[0][0] <= end:
            self.now, _, action = heapq.heappop(self._agenda)
            action()
            if until():
                return True
        self.now = end
        return False
