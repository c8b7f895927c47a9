"""Time as commands and events carry it: nanoseconds since 1970, in UTC."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from numbers import Real

DAY_SECONDS = 86_400
DAY_MS = 1000 * DAY_SECONDS

MILLISECOND = 10**6
SECOND = 10**9
MINUTE = 60 * SECOND
DAY = DAY_SECONDS * SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def time_of(moment: datetime) -> int:
    """Return the time of a moment that has a time zone. A pandas `Timestamp` loses no digit."""
    nanosecond: int = getattr(moment, "nanosecond", 0)
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000 + nanosecond


def to_time(value: int | datetime, what: str) -> int:
    """Return a time that a caller gave, or raise an error that names `what`."""
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise ValueError(f"{what} needs a time zone, such as tzinfo=datetime.UTC")
        return time_of(value)
    with suppress(ValueError, OverflowError):  # of a float that is not finite
        if isinstance(value, Real) and not isinstance(value, bool):
            return int(value)
    raise TypeError(f"{what} must be a datetime or nanoseconds since 1970, not {value!r}")


def format_time(time: int) -> str:
    """Format a time in ISO 8601, to the nanosecond."""
    seconds, fraction = divmod(time, SECOND)
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{fraction:09}Z"
