"""Time as commands and events carry it: nanoseconds since 1970, in UTC."""

from datetime import UTC, datetime, timedelta

DAY_SECONDS = 86_400
DAY_MS = 1000 * DAY_SECONDS

MILLISECOND = 10**6
SECOND = 10**9
MINUTE = 60 * SECOND
DAY = DAY_SECONDS * SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def time_of(moment: datetime) -> int:
    """Return the time of a moment that has a time zone."""
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def format_time(time: int) -> str:
    """Format a time in ISO 8601, to the nanosecond."""
    seconds, fraction = divmod(time, SECOND)
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{fraction:09}Z"
