"""The comparison of a journaled time zone with this host's time zone database."""

import bisect
import zoneinfo
from datetime import UTC, datetime

from twinbook.engine.model.calendars import CALENDAR_DAYS, DAY_MINUTES, CalendarList
from twinbook.engine.model.parameters import Offset
from twinbook.engine.model.times import SECOND

SAMPLE_MINUTES = 7 * DAY_MINUTES  # no offset has been in force for less than a week


def describe_difference(journaled: CalendarList, since: int) -> str:
    """Say how the database differs from a zone's offsets after a time, or return "".

    The database is read afresh, because it is updated while a node runs.
    """
    try:
        zone = zoneinfo.ZoneInfo.no_cache(journaled.name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return f"this host's time zone database has no {journaled.name}"
    now, changes = since // SECOND // 60, [minute for minute, _ in journaled.entries]
    edges = (minute - before for minute in changes if minute > now for before in (0, 1))
    for minute in sorted([*edges, *range(now, CALENDAR_DAYS * DAY_MINUTES, SAMPLE_MINUTES)]):
        offset = datetime.fromtimestamp(60 * minute, zone).utcoffset()
        ours = int(offset.total_seconds()) if offset else 0
        theirs = journaled.entries[max(0, bisect.bisect(changes, minute) - 1)][1]
        if ours != theirs:
            here, there = (Offset().format(each // 60, None) for each in (ours, theirs))
            return (
                f"on {datetime.fromtimestamp(60 * minute, UTC):%Y-%m-%d}, {journaled.name} is at"
                f" {here} in this host's time zone database but at {there} in the journal"
            )
    return ""
