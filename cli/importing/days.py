"""The date of a file whose times count from midnight."""

import logging
import re
from contextlib import suppress
from datetime import date, datetime, time
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from twinbook.cli.importing.source import Source
from twinbook.engine.errors import InputError
from twinbook.engine.model.times import time_of

log = logging.getLogger("twinbook.import")

NASDAQ_ZONE = "America/New_York"
YEARS = range(2002, 2100)  # in which an order file's bare number can only be nanoseconds
DEFAULT_DAY = date(2010, 1, 4)  # a Monday

_IN_NAMES = (
    (r"(?<!\d)\d{4}-\d\d-\d\d(?!\d)", "%Y-%m-%d"),
    (r"(?<!\d)20\d{6}(?!\d)", "%Y%m%d"),
    (r"(?<!\d)\d{4}20\d\d(?!\d)", "%m%d%Y"),  # 01302019.NASDAQ_ITCH50
    (r"(?<=^S)\d{6}(?=-v)", "%m%d%y"),  # S013019-v50.txt
)


def midnight(source: Source, day: str | None, zone: str) -> int:
    """Return when the file's day began: the one given, or else the one in its name."""
    try:
        time_zone = ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"there is no time zone {zone!r}; give one like {NASDAQ_ZONE}") from None
    chosen = _given(day) if day is not None else _in_name(source.path.name if source.path else "")
    if chosen is None:
        log.warning(
            "%s has no date in its name; using %s. --date gives one", source.name, DEFAULT_DAY
        )
    return time_of(datetime.combine(chosen or DEFAULT_DAY, time(), time_zone))


def _given(text: str) -> date:
    with suppress(ValueError):
        if (day := date.fromisoformat(text)).year in YEARS:
            return day
    raise InputError(f"--date must be like 2012-06-21, from {YEARS[0]} to {YEARS[-1]}: {text!r}")


def _in_name(name: str) -> date | None:
    for pattern, layout in _IN_NAMES:
        for text in re.findall(pattern, name):
            with suppress(ValueError):
                if (day := datetime.strptime(text, layout).date()).year in YEARS:
                    return day
    return None
