"""Fixed-size records declared as classes, so that numpy, numba and mypy share one definition."""

import inspect
from typing import Annotated, Any, ClassVar, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

# Everything but an order id is signed: numba mixes signed and unsigned numbers through float64.
i8 = Annotated[int, "i1"]
i16 = Annotated[int, "<i2"]
i32 = Annotated[int, "<i4"]
i64 = Annotated[int, "<i8"]
u64 = Annotated[int, "<u8"]

Rows = NDArray[Any]
"""A numpy array whose dtype is some record's."""


class StructClass(type):
    """The type of record classes, which lets compiled code name one."""


class Struct(metaclass=StructClass):
    """The base class of fixed-size records.

    A subclass's annotations become its `dtype`, after the fields of the classes that it extends.
    """

    dtype: ClassVar[np.dtype[np.void]] = np.dtype([])

    def __init_subclass__(cls) -> None:
        declared = inspect.get_annotations(cls).items()
        fields = cls.dtype.descr + [(name, kind.__metadata__[0]) for name, kind in declared]
        cls.dtype = np.dtype(fields)
        # Records are hashed and sent as bytes, so there must be no padding of unknown content.
        if cls.dtype.itemsize != np.dtype(fields, align=True).itemsize:
            raise TypeError(f"{cls.__name__} needs spare fields to keep its fields aligned")

    @classmethod
    def offset_of(cls, field: str) -> int:
        """Return how many bytes into a record a field lies."""
        assert cls.dtype.fields
        return int(cls.dtype.fields[field][1])

    @classmethod
    def zeros(cls, count: int) -> Rows:
        """Return `count` blank records."""
        return np.zeros(count, cls.dtype)


class Words(Struct):
    """Sixty-four bytes that have no fields of their own."""

    word0: i64
    word1: i64
    word2: i64
    word3: i64
    word4: i64
    word5: i64
    word6: i64
    word7: i64


Row_co = TypeVar("Row_co", covariant=True)


class Table(Protocol[Row_co]):
    """An array of records as compiled code sees it."""

    def __getitem__(self, index: int) -> Row_co: ...

    def __len__(self) -> int: ...


def join_rows(parts: list[Rows], record: type[Struct]) -> Rows:
    """Concatenate arrays of one record, as bytes, which is far quicker than field by field."""
    return np.frombuffer(bytearray().join(part.data for part in parts), record.dtype)
