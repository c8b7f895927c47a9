"""Helpers for tests that run real nodes."""

import json
import re

from tests.command_line import run
from twinbook.ops.settings.key_files import add_key

# A busy test machine must not look like a failure.
LONG_TIMEOUTS = "[failover]\ntimeout_ms = 3000\nstall_timeout_ms = 100_000\n"
HALTING = LONG_TIMEOUTS + 'on_standby_loss = "halt"\n'


def statuses(scratch):
    return json.loads(run("status", "-c", scratch.config, "--json").stdout)["nodes"]


def keep_only_a(scratch):
    text = scratch.config.read_text()
    start = text.index('[[nodes]]\nname = "b"')
    scratch.edit(text[start : text.index("\n\n", start)], "")


def keep_one_node_each(scratch):
    """Take every partition's standby out of the settings."""
    text = scratch.config.read_text()
    scratch.edit(text, re.sub(r'\[\[nodes\]\]\nname = "\w+-b"\n(.+\n)+', "", text))


def add_account(scratch, name):
    scratch.edit("", f'[[accounts]]\nname = "{name}"')
    add_key(scratch.venue.settings, name)


def start_pair(scratch, failover=LONG_TIMEOUTS, **options):
    scratch.edit("", failover)
    scratch.start("a", "b", **options)
    assert scratch.wait_until_paired() == ("a", "b")


def connect(scratch, *accounts, **options):
    return scratch.venue.connect(accounts or ["trader"], **{"timeout_s": 120} | options)


def kinds(events):
    return [event.event for event in events]
