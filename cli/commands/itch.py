"""`twinbook itch`: a journal as an ITCH 5.0 file."""

import logging
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.cli.audit import options as audit
from twinbook.engine.errors import InputError
from twinbook.engine.structs import Rows

log = logging.getLogger("twinbook.feed")

SLICE_EVENTS = 2**15


def itch(
    datadir: audit.DataArgument,
    out: Annotated[
        str,
        typer.Argument(metavar="OUT", help="Uncompressed, .gz, .zst or .xz; - is standard output."),
    ],
    until: Annotated[
        int | None, typer.Option(metavar="SEQ", min=0, help="Stop after this command.")
    ] = None,
    book: options.BookOption = "pin",
) -> None:
    """Write the journal as an ITCH 5.0 file. Read-only, also beside a live node."""
    from twinbook.cli.output.files import create
    from twinbook.gateway.feed.itch.encoder import Encoder, EncoderState, refusal
    from twinbook.gateway.feed.order_tracker import Tracker
    from twinbook.gateway.feed.pipeline import Checkpoint, opening_events, session_name, slices
    from twinbook.ops.audit.playback import END, Playback, StopPoint

    playback, start = Playback(audit.open_folder(datadir), book), Checkpoint()
    matcher, origin, messages = playback.matcher, playback.matcher.seq, 0
    end = END if until is None else StopPoint(until)
    playback.require_start_by(end)
    tracker = Tracker(start.orders, start.references)
    encoder = Encoder(matcher.catalog, EncoderState())
    with create(out) as file:
        events: Rows | None = opening_events(matcher)
        while events is not None:
            instruments = matcher.catalog.instruments  # reading the catalog brings it up to date
            for part, ends_command in slices(events, SLICE_EVENTS):
                is_complete = ends_command and int(part["seq"][-1]) <= playback.seq
                blocks = encoder.encode(tracker.follow(part, is_complete))
                file.write(blocks.data)
                messages += len(blocks.ends)
            events = playback.step(end)
        if instruments and all(refusal(*each) for each in enumerate(instruments)):
            raise InputError("; ".join(encoder.warnings()))
    for warning in encoder.warnings():
        log.warning("%s", warning)
    session = session_name(playback.venue, origin).decode()
    log.info("wrote %d messages of session %s, through command %d", messages, session, matcher.seq)
