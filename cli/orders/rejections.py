"""The closing line of `match`, which names the main cause of a file's rejections."""

import numpy as np

from twinbook.engine.records import EventKind, Reason
from twinbook.engine.structs import Rows

_WITHOUT_SETTINGS = {
    Reason.QTY_OFF_LOT: "--lot gives the step of quantities, such as --lot 0.001",
    Reason.PRICE_OFF_TICK: "--tick gives the step of prices, such as --tick 0.0001",
}
_WITH_SETTINGS = {
    Reason.QTY_OFF_LOT: "the `lot` in the settings of -c is the step of quantities",
    Reason.PRICE_OFF_TICK: "the `tick` in the settings of -c is the step of prices",
    Reason.UNKNOWN_SYMBOL: "the settings of -c list the symbols, under [[instruments]]",
    Reason.UNKNOWN_ACCOUNT: "the settings of -c list the accounts, under [[accounts]]",
    Reason.INSUFFICIENT_FUNDS: "a file makes no deposits, so leave base and quote out of -c",
}


class Rejections:
    """A count of the new orders that were accepted, and of the rest by reason."""

    def __init__(self) -> None:
        self._accepted = 0
        self._by_reason = np.zeros(max(Reason) + 1, np.int64)

    def count(self, events: Rows) -> None:
        """Take the next events."""
        kinds = events["kind"].copy()
        self._accepted += int(np.count_nonzero(kinds == EventKind.ACCEPTED.value))
        reasons = events["reason"][kinds == EventKind.REJECTED.value]
        self._by_reason += np.bincount(reasons, minlength=len(self._by_reason))

    def summary(self, has_settings: bool, has_times: bool) -> str | None:
        """Name the commonest reason, if an option bears on it or most orders were rejected."""
        rejected, reason = int(self._by_reason.sum()), Reason(int(self._by_reason.argmax()))
        advice = (_WITH_SETTINGS if has_settings else _WITHOUT_SETTINGS).get(reason)
        if reason == Reason.MARKET_CLOSED:
            advice = (
                "times without an offset are in the time zone of -c, whose schedule applies"
                if has_times
                else "rows without a `time` column all run at midnight UTC on 1970-01-01"
            )
        if not advice and rejected <= self._accepted:
            return None
        return (
            f"{rejected:,} of {rejected + self._accepted:,} orders were rejected, "
            f"{self._by_reason[reason]:,} as {reason.name.lower()}" + f"; {advice}" * bool(advice)
        )
