"""A journal's commands as Python objects."""

from dataclasses import dataclass, fields
from decimal import Decimal

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.order_entry import Terms
from twinbook.engine.model.reprs import record_repr
from twinbook.engine.model.words import ActionWord, SideWord, StpWord, TifWord, TypeWord
from twinbook.ops.analysis.columns import Columns


@dataclass(frozen=True, slots=True, kw_only=True)
class Command:
    """One command of a journal. A field that it does not give is None."""

    seq: int
    time: int
    epoch: int
    sender: int  # 0 is the venue itself
    request: int | None
    action: ActionWord
    symbol: str | None
    account: str | None
    id: OrderId | None
    side: SideWord | None
    price: Decimal | None
    qty: Decimal | None
    type: TypeWord | None
    tif: TifWord | None
    stop_price: Decimal | None
    display_qty: Decimal | None
    post_only: bool
    stp: StpWord | None
    expires: int | None
    trail: Decimal | None
    min_qty: Decimal | None
    quote_qty: Decimal | None
    total_qty: Decimal | None
    detail: str | None  # what else a control command says, as `replay --view commands` prints it

    def __repr__(self) -> str:
        return record_repr(self)

    @property
    def terms(self) -> Terms:
        """The keywords with which `submit` enters this new order again."""
        if self.action != "new":
            raise ValueError(f"command {self.seq} is {self.action!r}, not a new order")
        terms: Terms = {}
        for name in Terms.__annotations__:
            if (value := getattr(self, name)) is not None:
                terms[name] = value  # type: ignore[literal-required]
        return terms


def commands_of(columns: Columns, catalog: Catalog) -> list[Command]:
    """Turn columns into objects."""
    names = [field.name for field in fields(Command)]
    rows = zip(*(columns[name].values(catalog) for name in names), strict=True)
    return [Command(**dict(zip(names, row, strict=True))) for row in rows]
