"""QuickFIX's acceptance transcripts for a FIX 4.4 acceptor, against the session layer."""

import re
from collections import defaultdict, deque
from contextlib import closing

from tests.gateway.fix.peers import Echo, Received, stamp
from twinbook.gateway.fix.session.connection import State

TRANSCRIPTS = 59
TIMES = (52, 60, 122)
STEP_S = 0.1
TIMEOUT_STEPS = 90  # less than the time to log on, which would end any connection


def test_every_transcript_passes(shared_data, tmp_path):
    paths = sorted((shared_data / "fix44-sessions").glob("*.def"))
    failures = {}
    for path in paths:
        echo = Echo(tmp_path / path.stem, resets_at_logon=True)
        with closing(echo.store):
            try:
                play(path.read_text("latin-1"), echo)
            except AssertionError as error:
                failures[path.stem] = str(error)
    assert (len(paths), failures) == (TRANSCRIPTS, {})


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
    kept = [(tag, value) for tag, value in message.pairs if tag not in (9, 10)]
    return [(tag, "" if tag in (*TIMES, 58) else value) for tag, value in kept]
