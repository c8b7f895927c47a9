"""The report of a drill."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from twinbook.engine.errors import TwinbookError
from twinbook.ops.harness.reconciliation import Reconciliation


@dataclass
class OtherPartition:
    """The activity of a partition with no fault of its own, during another's fault."""

    partition: str
    answered: int  # commands
    pause_ms: float


@dataclass
class FloodResult:
    """The effect of one account's flood on another account's single orders."""

    kind: str
    events: int  # that the flooding account read
    longest_command_ms: float  # of the flood, from client to client with nothing else going on
    other_orders: int
    longest_wait_ms: float  # of those orders


@dataclass
class DrillReport:
    """A drill's timeline, pauses, problems and reconciliation.

    `on_note` is called with each line of the timeline as it is added.
    """

    scenario: str
    on_note: Callable[[float, str], None] = lambda at_s, text: None
    began: float = field(default_factory=time.monotonic)
    timeline: list[tuple[float, str]] = field(default_factory=list)
    pauses_ms: list[float] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    other_partitions: list[OtherPartition] = field(default_factory=list)
    reconciliation: Reconciliation | None = None
    floods: list[FloodResult] = field(default_factory=list)
    set_aside: int = 0  # released commands that a forced promotion gave up, as it was meant to

    def note(self, text: str) -> None:
        """Add a line to the timeline."""
        self.timeline.append((time.monotonic() - self.began, text))
        self.on_note(*self.timeline[-1])

    @contextmanager
    def noting_errors(self) -> Iterator[None]:
        """Turn a TwinbookError that ends the block into one of the problems."""
        try:
            yield
        except TwinbookError as error:
            self.problems.append(str(error))

    def add_reconciliation(self, result: Reconciliation) -> None:
        """Add one more partition's counts to the total."""
        self.reconciliation = self.reconciliation + result if self.reconciliation else result

    @property
    def passed(self) -> bool:
        """Whether the drill ran to its end and found nothing wrong."""
        return (
            self.reconciliation is not None and self.reconciliation.is_exact and not self.problems
        )

    def as_json(self) -> dict[str, Any]:
        """Return the report as an object for JSON."""
        pauses = [round(pause, 1) for pause in self.pauses_ms]
        return {
            "scenario": self.scenario,
            "passed": self.passed,
            "set_aside": self.set_aside,
            **(vars(self.reconciliation) if self.reconciliation else {}),
            "pause_ms": max(pauses, default=0.0),
            "median_pause_ms": statistics.median(pauses or [0.0]),
            "pauses_ms": pauses,
            "other_partitions": [vars(each) for each in self.other_partitions],
            "floods": [vars(each) for each in self.floods],
            "problems": self.problems,
            "timeline": [{"at_s": round(at_s, 3), "what": text} for at_s, text in self.timeline],
        }
