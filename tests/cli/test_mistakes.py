"""A new user's usual mistakes, on a venue whose nodes have never run."""

from importlib import metadata

import pytest
import typer

import twinbook
from tests.command_line import run
from twinbook.cli.main import app


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("status -c {folder}/secrets", 2, "there is no {folder}/secrets/venue.toml; name a venue"),
        ("status -c {folder}/keys.json", 2, "keys.json is not valid TOML"),
        ("init {folder}/venue.toml", 2, "venue.toml is a file; name a folder"),
        ("init {folder}/venue.toml/v", 1, "twinbook: {folder}/venue.toml/v: Not a directory"),
        ("journal verify {folder}", 2, "has no journal in {folder}/a or {folder}/b"),
        ("journal verify {folder}/c", 2, "there is no folder {folder}/c"),
        ("backup {folder} {folder}/copy", 2, "the venue has no journal in {folder}/a or"),
        ("promote a -c {folder}", 1, "no answer from a (127.0.0.1:"),
        ("admin phase open -c {folder}", 2, "the phase must be one of"),
    ],
)
def test_a_mistake_is_named(scratch, line, status, message):
    arguments = [word.format(folder=scratch.folder) for word in line.split()]
    assert message.format(folder=scratch.folder) in run(*arguments, status=status).stderr


def test_every_argument_and_option_has_help():
    commands = [typer.main.get_command(app)]
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        assert [each.name for each in command.params if not each.help] == [], command.name


def test_the_version_is_the_packages():
    assert run("--version").stdout == f"twinbook {metadata.version('twinbook')}\n"
    assert twinbook.__version__ == metadata.version("twinbook")
