"""The layout of `--help`, which is the same with every release of typer and names no Python type.

The parameters are typed as Any, since typer has used both click's classes and copies of its own.
"""

import inspect
import re
import sys
from collections.abc import Callable, Iterator
from enum import Enum
from typing import Any, TypeVar

import typer
from typer.core import TyperCommand, TyperGroup

from twinbook.cli import terminal

Function = TypeVar("Function", bound=Callable[..., Any])

MAX_WIDTH = 100
MAX_TERM_WIDTH = 28

_CHOICES = re.compile(r"[\w-]+(\|[\w-]+)+")


class _Command(TyperCommand):
    """A command with this module's help."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (each for each in self.get_params(ctx) if _is_argument(each))
        return ["[OPTIONS]", *map(_argument_name, arguments)]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(_help_text(self, ctx))


class _Group(TyperGroup):
    """A group of commands with this module's help."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(_help_text(self, ctx))


class App(typer.Typer):
    """A group of commands, each with this module's help. Without arguments it shows its own."""

    def __init__(self, help: str, **settings: Any) -> None:
        super().__init__(help=help, cls=_Group, no_args_is_help=True, **settings)

    def command(self, name: str | None = None, **settings: Any) -> Callable[[Function], Function]:
        return super().command(name, cls=_Command, **settings)


def _help_text(command: Any, ctx: Any) -> str:
    width = terminal.width_of(sys.stdout)
    width = terminal.DEFAULT_WIDTH if width == terminal.UNLIMITED else min(width, MAX_WIDTH)
    lines = terminal.fill(f"Usage: {ctx.command_path}", command.collect_usage_pieces(ctx), width, 7)
    for paragraph in _paragraphs(command):
        lines += ["", *terminal.fill("", paragraph.split(), width, 0)]
    sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
    for title, term, text in _entries(command, ctx):
        sections.setdefault(title, []).append((term, text))
    for title, entries in sections.items():
        if entries:
            lines += ["", *terminal.fill("", f"{title}:".split(), width, 0)]
            lines += _definitions(entries, width)
    return "\n".join(lines) + "\n"


def _definitions(entries: list[tuple[str, str]], width: int) -> Iterator[str]:
    indent = 4 + min(max(len(term) for term, _ in entries), MAX_TERM_WIDTH, width // 3)
    for term, text in entries:
        if len(term) + 4 > indent:
            yield f"  {term}"
            term = ""
        yield from terminal.fill(f"  {term}".ljust(indent), text.split(), width, indent)


def _entries(command: Any, ctx: Any) -> Iterator[tuple[str, str, str]]:
    """Yield the section, the term and the text of each argument, option and subcommand."""
    for each in command.get_params(ctx):
        if _is_argument(each):
            yield "Arguments", _argument_name(each), each.help or ""
        elif record := each.get_help_record(ctx):
            yield _section(each, "Options"), _option_name(each, record[0]), _option_text(each)
    for name, each in getattr(command, "commands", {}).items():
        yield _section(each, "Commands"), name, next(iter(_paragraphs(each)), "")


def _paragraphs(command: Any) -> list[str]:
    return inspect.cleandoc(command.help).split("\n\n") if command.help else []


def _section(entry: Any, default: str) -> str:
    title = getattr(entry, "rich_help_panel", None)
    return title if isinstance(title, str) else default


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _argument_name(argument: Any) -> str:
    name: str = argument.metavar or argument.name.upper()
    return name if argument.required or name.startswith("[") else f"[{name}]"


def _option_name(option: Any, typers_name: str) -> str:
    names = " / ".join(
        ", ".join(sorted(each, key=len)) for each in (option.opts, option.secondary_opts) if each
    )
    if option.is_flag:
        return names
    choices = _CHOICES.search(typers_name)
    is_number = type(option.default) in (int, float)
    value = choices[0] if choices else "N" if is_number else option.name.upper()
    return f"{names} {option.metavar or value}"


def _option_text(option: Any) -> str:
    text, default = option.help or "", option.default
    if option.required:
        return f"{text} Required."
    if option.is_flag or default in (None, "") or callable(default):
        return text
    shown = default.value if isinstance(default, Enum) else default
    return f"{text} Default: {str(shown).removesuffix('.0')}."
