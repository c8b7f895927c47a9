"""What an import says that it did."""

from dataclasses import dataclass
from decimal import Decimal

from twinbook.cli.importing.messages import PRICE_PLACES

DEFAULT_TICK = Decimal("0.01")

_MEANINGS = {
    "executions": "visible executions",
    "passed_over": "of them passed over an order with priority, and became size reductions",
    "inferred": "orders were inferred from their later messages",
    "unnamed": "orders were inferred from the order book file alone",
    "removed": "orders were inferred to have been cancelled outside the file's levels",
    "moved_up": "executed orders were put before others whose priority the file leaves open",
    "held": "orders crossed the book without trading, and were held back while they did",
    "unknown": "messages about orders of unknown side and price were left out",
    "unusable": "orders without a side, a size or a price above zero were left out",
    "partial_cancels": "partial cancels became modifies that keep their place",
    "replaces": "replaced orders lost their place",
    "hidden": "executions of hidden size were left out",
    "crosses": "crosses were left out",
    "cross_fills": "fills in a cross, or away from the order's price, became size reductions",
    "broken": "broken trades were left standing",
    "halts": "halts and auctions were left out",
    "clears": "cleared books had their orders cancelled",
}


@dataclass
class Report:
    """The figures of an import."""

    messages: int
    commands: int
    counts: dict[str, int]
    price_step: int

    @property
    def tick(self) -> Decimal:
        """The tick that the order file needs."""
        return Decimal(self.price_step).scaleb(-PRICE_PLACES).normalize()

    def lines(self) -> list[str]:
        """List what was met at all, with its count."""
        width = len(f"{max(self.counts.values()):,}")
        return [
            f"  {self.counts[name]:>{width},} {meaning}"
            for name, meaning in _MEANINGS.items()
            if self.counts[name]
        ]

    def verdict(self, reproduced: int) -> str:
        """Say how many of the exchange's trades the engine made again."""
        total = self.counts["executions"]
        if not total:
            return "The file has no visible executions to reproduce."
        percent = Decimal(10_000 * reproduced // total).scaleb(-2)  # never rounded up to 100
        return (
            f"The engine reproduces {reproduced:,} of {total:,} visible executions ({percent}%), "
            "with their makers, prices and sizes."
        )
