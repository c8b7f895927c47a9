"""The validation of a message against the dictionary.

A client sends the same few sequences of tags all day, so all that follows from the tags alone is
worked out once, and leaves one pattern for each value. Joined, the patterns make a template, which
splits and checks a whole message in one pass.
"""

import operator
import re
from collections.abc import Callable
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

from twinbook.gateway.fix.session.codec import Message, Template
from twinbook.gateway.fix.session.dictionary import (
    DATA_AFTER,
    REQUIRED_HEADER,
    SESSION_LAYOUTS,
    TRAILER,
    MessageLayout,
    SessionRejectReason,
)
from twinbook.gateway.fix.session.versions import DICTIONARIES, Dictionary, Groups

MAX_REMEMBERED_TAGS = 64
MAX_TAG_DIGITS = 9

Test = Callable[[str], object]

_ANYTHING = "[^\x01]+"  # and in a data field, the separator too
_is_user_defined = re.compile("[5-9][0-9]{3}|[1-9][0-9]{4,8}").fullmatch


class Fault(NamedTuple):
    """The reason for a session-level Reject, and the tag at fault if there is one."""

    reason: SessionRejectReason
    tag: str | None = None

    def __str__(self) -> str:
        return self.reason.name.replace("_", " ").capitalize()


class _Shape(NamedTuple):
    begin_string: str
    type: str
    tags: tuple[str, ...]
    is_strict: bool


class _Plan(NamedTuple):
    fault: Fault | None
    tags: tuple[str, ...] = ()  # less those that are ignored
    is_kept: tuple[bool, ...] = ()  # for each of the message's own
    patterns: tuple[str, ...] = ()
    tests: tuple[Test, ...] = ()


def check(message: Message, is_strict: bool = False) -> tuple[Message, Fault | None]:
    """Return a message less the fields that are ignored, and the first thing that is wrong with it.

    Its BeginString must be a known one. Unless `is_strict`, user-defined tags are ignored.
    """
    shape = _shape_of(message, is_strict)
    dictionary = DICTIONARIES[shape.begin_string]
    if message.type not in dictionary.message_types:
        return message, Fault(SessionRejectReason.INVALID_MESSAGE_TYPE)
    fault, tags, is_kept, _, tests = (_remembered_plan if _is_ordinary(shape) else _plan)(shape)
    if fault:
        return message, fault
    if len(tags) < len(message.tags):
        message = Message(tags, list(compress(message.values, is_kept)), False)
    if all(map(operator.call, tests, message.values)):
        return message, None
    checked = zip(tags, message.values, tests, strict=True)
    tag, value = next((tag, value) for tag, value, test in checked if not test(value))
    return message, Fault(_value_fault(dictionary, tag, value), tag)


def template_like(message: Message, is_strict: bool = False) -> Template | None:
    """Return the template of messages shaped like a valid one, unless it is long or has data."""
    shape = _shape_of(message, is_strict)
    has_data = not DATA_AFTER.keys().isdisjoint(message.tags)
    return _template(shape) if _is_ordinary(shape) and not has_data else None


def _shape_of(message: Message, is_strict: bool) -> _Shape:
    return _Shape(message.values[0], message.type, message.tags, is_strict)


def _is_ordinary(shape: _Shape) -> bool:
    return len(shape.tags) <= MAX_REMEMBERED_TAGS and max(map(len, shape.tags)) <= MAX_TAG_DIGITS


@lru_cache(maxsize=256)
def _template(shape: _Shape) -> Template:
    """A field that is ignored is matched and not captured, so it costs next to nothing."""
    plan = _remembered_plan(shape)
    first = (re.escape(shape.begin_string), "[0-9]{1,9}", shape.type)
    patterns = iter(first + plan.patterns[len(first) :])
    fields = (
        f"{tag}=({next(patterns)})\x01" if is_kept else f"{tag}={_ANYTHING}\x01"
        for tag, is_kept in zip(shape.tags, plan.is_kept, strict=True)
    )
    return Template(re.compile("".join(fields)).match, plan.tags)


def _plan(shape: _Shape) -> _Plan:
    dictionary = DICTIONARIES[shape.begin_string]
    layout = dictionary.layouts.get(shape.type)
    listed = (layout and layout.optional) or frozenset()
    ignored = frozenset() if shape.type in SESSION_LAYOUTS else dictionary.ignored
    is_kept = tuple(
        tag in listed or not (tag in ignored or (not shape.is_strict and _is_user_defined(tag)))
        for tag in shape.tags
    )
    tags = tuple(compress(shape.tags, is_kept))
    patterns = [_pattern(dictionary, tag) for tag in tags]
    groups = dictionary.own_groups.get(shape.type, dictionary.groups)
    outside_groups, position = [], 0
    while position < len(tags):
        outside_groups.append(tags[position])
        position = _pass_field(groups, tags, position, patterns)
    if fault := _tag_fault(dictionary, layout, outside_groups):
        return _Plan(fault)
    tests = (bool if each == _ANYTHING else re.compile(each).fullmatch for each in patterns)
    return _Plan(None, tags, is_kept, tuple(patterns), tuple(tests))


_remembered_plan = lru_cache(maxsize=1024)(_plan)


def _pattern(dictionary: Dictionary, tag: str) -> str:
    if tag in dictionary.choices:
        return "|".join(map(re.escape, sorted(dictionary.choices[tag])))
    return dictionary.formats.get(tag, _ANYTHING)


def _tag_fault(
    dictionary: Dictionary, layout: MessageLayout | None, tags: list[str]
) -> Fault | None:
    allowed = (
        None
        if layout is None or layout.optional is None
        else layout.optional.union(layout.required)
    )
    seen: set[str] = set()
    section = 0
    for tag in tags:
        part = 0 if tag in dictionary.header else 2 if tag in TRAILER else 1
        if tag not in dictionary.tags and tag not in (allowed or ()):
            return Fault(SessionRejectReason.INVALID_TAG_NUMBER, tag)
        if part < section:
            return Fault(SessionRejectReason.TAG_OUT_OF_ORDER, tag)
        # Without a layout, any tag of the body may belong to a group that is not known here.
        if tag in seen and (layout or part != 1):
            return Fault(SessionRejectReason.TAG_REPEATED, tag)
        if part == 1 and allowed is not None and tag not in allowed:
            return Fault(SessionRejectReason.TAG_NOT_DEFINED_FOR_THIS_MESSAGE_TYPE, tag)
        seen.add(tag)
        section = part
    for tag in REQUIRED_HEADER + (layout.required if layout else ()):
        if tag not in seen:
            return Fault(SessionRejectReason.REQUIRED_TAG_MISSING, tag)
    return None


def _pass_field(groups: Groups, tags: tuple[str, ...], start: int, patterns: list[str]) -> int:
    """Return where the next field is. A group is passed whole, and its count gets a pattern."""
    position, members = start + 1, groups.get(tags[start])
    if members:
        entries = 0
        while position < len(tags) and tags[position] in members:
            entries += tags[position] == members[0]
            position = _pass_field(groups, tags, position, patterns)
        patterns[start] = f"0{{0,9}}{entries}"
    return position


def _value_fault(dictionary: Dictionary, tag: str, value: str) -> SessionRejectReason:
    if not value:
        return SessionRejectReason.TAG_WITHOUT_A_VALUE
    if tag in dictionary.groups:
        return SessionRejectReason.WRONG_GROUP_COUNT
    if tag in dictionary.choices:
        return SessionRejectReason.VALUE_OUT_OF_RANGE
    return SessionRejectReason.INCORRECT_DATA_FORMAT
