"""The translation of a client's valid messages into FIX 4.4, which the application reads."""

from collections.abc import Callable, Sequence
from itertools import takewhile

from twinbook.gateway.fix.session.codec import Message, Run
from twinbook.gateway.fix.session.dictionary import Version
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.versions import CAPACITIES_42, ON_CLOSE_42, PARTY_ROLES_42

DAY, AT_THE_CLOSE = "0", "7"  # TimeInForce
PROPRIETARY = "D"  # PartyIDSource

Pairs = list[tuple[str, str]]

_ON_CLOSE = {old: new for new, old in ON_CLOSE_42.items()}
_RETIRED_42 = {*PARTY_ROLES_42, Tag.RULE80_A, Tag.MATURITY_DAY}


class Inbound:
    """The translator of one version. Most messages need nothing, and are passed on as they are."""

    def __init__(
        self, translate: Callable[[Pairs], Pairs], tags: set[str], order_types: set[str]
    ) -> None:
        self._translate = translate
        self._tags = tags
        self._order_types = order_types

    def message(self, message: Message) -> Message:
        """Return a message in FIX 4.4."""
        fields = message.fields
        if self._tags.isdisjoint(fields) and fields.get(Tag.ORD_TYPE) not in self._order_types:
            return message
        return Message(*self._row(message.tags, message.values), message.is_checked)

    def run(self, run: Run) -> Run:
        """Return in FIX 4.4 as many of a run's first messages as still have the same tags."""
        order_types = run.columns.get(Tag.ORD_TYPE, ())
        if self._tags.isdisjoint(run.tags) and self._order_types.isdisjoint(order_types):
            return run
        tags, _ = self._row(run.tags, run.rows[0])
        rows = (self._row(run.tags, values) for values in run.rows)
        return Run(tags, [values for _, values in takewhile(lambda row: row[0] == tags, rows)])

    def _row(
        self, tags: tuple[str, ...], values: Sequence[str]
    ) -> tuple[tuple[str, ...], Sequence[str]]:
        new_tags, new_values = zip(
            *self._translate(list(zip(tags, values, strict=True))), strict=True
        )
        return new_tags, new_values


def _from_42(pairs: Pairs) -> Pairs:
    """Replace the fields and values that later versions have retired with their successors."""
    fields = dict(pairs)
    changes: dict[str, str] = {}
    if fields.get(Tag.ORD_TYPE) in _ON_CLOSE and fields.get(Tag.TIME_IN_FORCE, DAY) == DAY:
        changes = {Tag.ORD_TYPE: _ON_CLOSE[fields[Tag.ORD_TYPE]], Tag.TIME_IN_FORCE: AT_THE_CLOSE}
    if fields.get(Tag.RULE80_A) in CAPACITIES_42 and Tag.ORDER_CAPACITY not in fields:
        changes[Tag.ORDER_CAPACITY] = fields[Tag.RULE80_A]
    if Tag.MATURITY_DAY in fields and Tag.MATURITY_MONTH_YEAR in fields:
        date = fields[Tag.MATURITY_MONTH_YEAR] + fields[Tag.MATURITY_DAY].zfill(2)
        changes[Tag.MATURITY_DATE] = fields.get(Tag.MATURITY_DATE, date)
    replaced = _RETIRED_42.union(changes)
    result = [pair for pair in pairs if pair[0] not in replaced] + list(changes.items())
    parties = [tag for tag in PARTY_ROLES_42 if tag in fields]
    if parties and Tag.NO_PARTY_IDS not in fields:
        result.append((Tag.NO_PARTY_IDS, str(len(parties))))
        for tag in parties:
            result += [
                (Tag.PARTY_ID, fields[tag]),
                (Tag.PARTY_ID_SOURCE, PROPRIETARY),
                (Tag.PARTY_ROLE, PARTY_ROLES_42[tag]),
            ]
    return result


def _from_50(pairs: Pairs) -> Pairs:
    """DisplayQty takes the place of MaxFloor."""
    return [
        (Tag.MAX_FLOOR if tag == Tag.DISPLAY_QTY else tag, value)
        for tag, value in pairs
        if tag != Tag.MAX_FLOOR
    ]


INBOUND = {
    Version.FIX_42: Inbound(_from_42, _RETIRED_42, set(_ON_CLOSE)),
    Version.FIX_50: Inbound(_from_50, {Tag.DISPLAY_QTY}, set()),
}
"""The translator of each version that needs one."""
