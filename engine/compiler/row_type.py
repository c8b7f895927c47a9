"""numba's type for a row of a `Memory`, whose loads and stores say which field they touch.

Without that, LLVM must assume that any store may change any row, and reads each field again after
every store. A row that is seen as another record keeps its table's tag, with no field.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.datamodel.models import RecordModel
from numba.extending import lower_getattr_generic, lower_setattr_generic, register_model

from twinbook.engine.structs import Struct

_I8, _I64 = ir.IntType(8), ir.IntType(64)


class RowType(types.Record):  # type: ignore[misc]
    """A record that lies in a table whose rows are all of the record `owner`."""

    def __init__(self, record: type[Struct], owner: type[Struct] | None = None) -> None:
        layout = numba.from_dtype(record.dtype)
        fields = [(name, field._asdict()) for name, field in layout.fields.items()]
        super().__init__(fields, layout.size, layout.aligned)
        self.owner = owner or record
        self.is_view = self.owner is not record
        self.name = f"Row({_name_of(record)} in {_name_of(self.owner)})"

    def can_convert_to(self, context: Any, other: Any) -> None:
        """Refuse numba's conversion to a record with the same fields, which has another tag."""


register_model(RowType)(RecordModel)


def view_type(row: Any, record: type[Struct]) -> Any:
    """Return the type of part of a row, seen as another record."""
    is_tagged = isinstance(row, RowType)
    return RowType(record, row.owner) if is_tagged else numba.from_dtype(record.dtype)


def address_in(builder: Any, row: Any, offset: Any, kind: Any) -> Any:
    """Return a pointer to a value of `kind` that lies `offset` bytes into a row."""
    offset = _I64(offset) if isinstance(offset, int) else offset
    start = builder.bitcast(row, _I8.as_pointer())
    return builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())


def tag(builder: Any, access: Any, row: Any, field: str = "") -> Any:
    """Mark an instruction as touching only one field of a row, or else any part of it."""
    if isinstance(row, RowType):
        add = builder.module.add_metadata
        node = add([_name_of(row.owner), add(["twinbook"]), _I64(0)])
        if field and not row.is_view:
            node = add([field, node, _I64(0)])
        access.set_metadata("tbaa", add([node, node, _I64(0)]))
    return access


def _name_of(record: type[Struct]) -> str:
    return f"{record.__module__}.{record.__name__}"


def _field_at(context: Any, builder: Any, kind: RowType, row: Any, field: str) -> Any:
    return address_in(builder, row, kind.offset(field), context.get_data_type(kind.typeof(field)))


def _load_field(context: Any, builder: Any, kind: RowType, row: Any, field: str) -> Any:
    value = builder.load(_field_at(context, builder, kind, row, field), align=1)
    return tag(builder, value, kind, field)


def _store_field(context: Any, builder: Any, signature: Any, arguments: Any, field: str) -> None:
    kind, value_kind = signature.args
    value = context.cast(builder, arguments[1], value_kind, kind.typeof(field))
    address = _field_at(context, builder, kind, arguments[0], field)
    tag(builder, builder.store(value, address, align=1), kind, field)


lower_getattr_generic(RowType)(_load_field)
lower_setattr_generic(RowType)(_store_field)
