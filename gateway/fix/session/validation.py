"""The validation of a message against the dictionary.

A client sends the same few sequences of tags all day, so all that follows from the tags alone is
worked out once, and leaves one pattern for each value. Joined, the patterns make a template, which
splits and checks a whole message in one pass.
"""

import operator
import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from twinbook.gateway.fix.session.codec import Message, Template
from twinbook.gateway.fix.session.dictionary import (
    BEGIN_STRING,
    CHOICES,
    DATA_AFTER,
    FORMATS,
    GROUPS,
    HEADER,
    LAYOUTS,
    MESSAGE_TYPES,
    REQUIRED_HEADER,
    TAGS,
    TRAILER,
    SessionRejectReason,
)

MAX_REMEMBERED_TAGS = 64

Test = Callable[[str], object]

_ANYTHING = "[^\x01]+"  # and in a data field, the separator too
_PATTERNS = FORMATS | {tag: "|".join(sorted(values)) for tag, values in CHOICES.items()}


class Fault(NamedTuple):
    """The reason for a session-level Reject, and the tag at fault if there is one."""

    reason: SessionRejectReason
    tag: str | None = None

    def __str__(self) -> str:
        return self.reason.name.replace("_", " ").capitalize()


class _Plan(NamedTuple):
    fault: Fault | None
    patterns: tuple[str, ...] = ()
    tests: tuple[Test, ...] = ()


def find_fault(message: Message) -> Fault | None:
    """Return the first thing that is wrong with a message."""
    if message.type not in MESSAGE_TYPES:
        return Fault(SessionRejectReason.INVALID_MESSAGE_TYPE)
    tags = message.tags
    is_ordinary = len(tags) <= MAX_REMEMBERED_TAGS and TAGS.issuperset(tags)
    fault, _, tests = (_remembered_plan if is_ordinary else _plan)(message.type, tags)
    if fault or all(map(operator.call, tests, message.values)):
        return fault
    checked = zip(tags, message.values, tests, strict=True)
    return next(_value_fault(tag, value) for tag, value, test in checked if not test(value))


def template_like(message: Message) -> Template | None:
    """Return the template of messages shaped like a valid one, unless it is long or has data."""
    if len(message.tags) > MAX_REMEMBERED_TAGS or DATA_AFTER.keys() & message.tags:
        return None
    return _template(message.type, message.tags)


@lru_cache(maxsize=256)
def _template(message_type: str, tags: tuple[str, ...]) -> Template:
    patterns = [re.escape(BEGIN_STRING), "[0-9]{1,9}", message_type]
    patterns += _remembered_plan(message_type, tags).patterns[len(patterns) :]
    fields = (f"{tag}=({pattern})\x01" for tag, pattern in zip(tags, patterns, strict=True))
    return Template(re.compile("".join(fields)).match, tags)


def _plan(message_type: str, tags: tuple[str, ...]) -> _Plan:
    patterns = [_PATTERNS.get(tag, _ANYTHING) for tag in tags]
    layout = LAYOUTS.get(message_type)
    seen: set[str] = set()
    section = position = 0
    while position < len(tags):
        tag = tags[position]
        part = 0 if tag in HEADER else 2 if tag in TRAILER else 1
        if tag not in TAGS:
            return _Plan(Fault(SessionRejectReason.INVALID_TAG_NUMBER, tag))
        if part < section:
            return _Plan(Fault(SessionRejectReason.TAG_OUT_OF_ORDER, tag))
        # Without a layout, any tag of the body may belong to a group that is not known here.
        if tag in seen and (layout or part != 1):
            return _Plan(Fault(SessionRejectReason.TAG_REPEATED, tag))
        is_listed = not layout or layout.optional is None or tag in layout.optional
        if layout and part == 1 and not (is_listed or tag in layout.required):
            return _Plan(Fault(SessionRejectReason.TAG_NOT_DEFINED_FOR_THIS_MESSAGE_TYPE, tag))
        seen.add(tag)
        section = part
        position = _pass_field(tags, position, patterns)
    for tag in REQUIRED_HEADER + (layout.required if layout else ()):
        if tag not in seen:
            return _Plan(Fault(SessionRejectReason.REQUIRED_TAG_MISSING, tag))
    tests = (bool if each == _ANYTHING else re.compile(each).fullmatch for each in patterns)
    return _Plan(None, tuple(patterns), tuple(tests))


_remembered_plan = lru_cache(maxsize=1024)(_plan)


def _pass_field(tags: tuple[str, ...], start: int, patterns: list[str]) -> int:
    """Return where the next field is. A group is passed whole, and its count gets a pattern."""
    position, members = start + 1, GROUPS.get(tags[start])
    if members:
        entries = 0
        while position < len(tags) and tags[position] in members:
            entries += tags[position] == members[0]
            position = _pass_field(tags, position, patterns)
        patterns[start] = f"0{{0,9}}{entries}"
    return position


def _value_fault(tag: str, value: str) -> Fault:
    if not value:
        return Fault(SessionRejectReason.TAG_WITHOUT_A_VALUE, tag)
    if tag in GROUPS:
        return Fault(SessionRejectReason.WRONG_GROUP_COUNT, tag)
    return Fault(
        SessionRejectReason.VALUE_OUT_OF_RANGE
        if tag in CHOICES
        else SessionRejectReason.INCORRECT_DATA_FORMAT,
        tag,
    )
