"""QuickFIX's acceptance transcripts for an acceptor, against the session layer.

QUICKFIX_SOURCE names a copy of QuickFIX's source. Those for FIX 4.4 are in the outside data too.
"""

import os
import re
from collections import defaultdict, deque
from contextlib import closing
from pathlib import Path

import pytest

from tests.gateway.fix.peers import Echo, Received, stamp
from twinbook.gateway.fix.session.connection import State
from twinbook.gateway.fix.session.policy import SessionPolicy

TIMES = (52, 60, 122)
STEP_S = 0.1
TIMEOUT_STEPS = 90  # less than the time to log on, which would end any connection


def folder_of(version, request):
    if source := os.environ.get("QUICKFIX_SOURCE"):
        return Path(source, "test", "definitions", "server", version)
    if version != "fix44":
        pytest.skip("QUICKFIX_SOURCE does not name a copy of QuickFIX's source")
    return request.getfixturevalue("shared_data") / "fix44-sessions"


@pytest.mark.parametrize(
    ("version", "client", "count"),
    [("fix42", "TW42", 58), ("fix44", "TW44", 59), ("fix50sp2", "TW50SP2", 60)],
)
def test_every_transcript_passes(version, client, count, request, tmp_path):
    paths = sorted(folder_of(version, request).glob("*.def"))
    strict = SessionPolicy(has_strict_tags=True)  # as QuickFIX is, and one transcript checks
    failures = {}
    for path in paths:
        echo = Echo(tmp_path / path.stem, resets_at_logon=True, policy=strict, client=client)
        with closing(echo.store):
            try:
                play(path.read_text("latin-1"), echo)
            except AssertionError as error:
                failures[path.stem] = str(error)
    assert (len(paths), failures) == (count, {})


def play(transcript, echo):
    wires, inboxes = {}, defaultdict(deque)
    for verb, number, text in re.findall(r"^([iIeE])(\d,)?(.*?)\r?$", transcript, re.MULTILINE):
        inbox = inboxes[number]
        if (verb, text) == ("i", "CONNECT"):
            wires[number] = echo.connect()
        elif verb == "i":
            wires[number].connection.close("the client hung up")
        elif verb == "I":
            inbox += wires[number].feed(complete(text, echo))
        else:
            wait(wires[number], inbox)
            if verb == "e":
                assert wires[number].connection.state is State.CLOSED, "it stayed connected"
                assert not inbox, f"it sent {inbox[0]} before it disconnected"
            else:
                assert inbox, f"it never sent {text!r}"
                assert comparable(inbox.popleft()) == comparable(Received(text.encode()))
    assert wires
    assert not any(inboxes.values())


def wait(wire, inbox):
    for _ in range(TIMEOUT_STEPS):
        if inbox or wire.connection.state is State.CLOSED:
            return
        wire.echo.pass_time(STEP_S)
        inbox += wire.feed()


def complete(text, echo):
    """Fill in the times, and the length and the checksum where the transcript gives none."""
    now = echo.clock.utc_ns // 10**9
    text = re.sub(r"<TIME([+-]\d+)?>", lambda found: stamp(now + int(found[1] or 0)), text)
    if "\x019=" not in text:
        begin, rest = text.split("\x01", 1)
        length = len(re.sub(r"(?<=\x01)10=\d+\x01$", "", rest))
        text = f"{begin}\x019={length}\x01{rest}"
    if "\x0110=" not in text:
        text += f"10={sum(text.encode()) % 256:03}\x01"
    return text.encode()


def comparable(message):
    """Every field, in order. Length and checksum follow from the rest, and `split` checks them."""
    # QuickFIX puts DefaultApplVerID in a BusinessMessageReject, where its dictionary refuses it.
    left_out = (9, 10, 1137) if message[35] == "j" else (9, 10)
    kept = [(tag, value) for tag, value in message.pairs if tag not in left_out]
    return [(tag, "" if tag in (*TIMES, 58) else value) for tag, value in kept]
