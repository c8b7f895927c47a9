"""The width of a terminal, and the wrapping of text to it between words."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any

import typer
from rich.cells import cell_len

DEFAULT_WIDTH = 80
UNLIMITED = sys.maxsize


def width_of(stream: IO[Any]) -> int:
    """Return the columns of a terminal, which $COLUMNS overrides. Other streams have no limit."""
    if not stream.isatty():
        return UNLIMITED
    with suppress(KeyError, ValueError):
        if (columns := int(os.environ["COLUMNS"])) > 0:
            return columns
    with suppress(OSError):
        return os.get_terminal_size(stream.fileno()).columns or DEFAULT_WIDTH
    return DEFAULT_WIDTH


def fill(start: str, words: Iterable[str], width: int, indent: int, gap: str = " ") -> list[str]:
    """Return lines that go on from `start` with whole words. Later lines are indented."""
    lines = [start]
    for word in words:
        line = lines[-1] + ("" if lines[-1][-1:] in " " else gap) + word
        if cell_len(line) <= width:
            lines[-1] = line
        else:
            lines[-1] = lines[-1].rstrip()
            lines.append(" " * min(indent, width - cell_len(word)) + word)
    return [line for line in lines if line.strip()]


def print_wrapped(label: str, text: str, colour: str | None = None) -> None:
    """Print a label and a text, which on a terminal is wrapped. The first word may be coloured."""
    line, width = label + text, width_of(sys.stdout)
    if cell_len(line) > width:
        line = "\n".join(fill(label, text.split(), width, min(cell_len(label), width // 4)))
    if colour:
        word, space, rest = line.partition(" ")
        line = typer.style(word, fg=colour) + space + rest
    typer.echo(line)
