"""The names of files that people take for order files, and what to do with each."""

import re
import shlex

from twinbook.cli.importing import detect

_START_BYTES = 4096
_OTHERS = {
    rb"(?s).*8=FIXT?\.\d\.\d.{1,4}9=\d": (
        "a FIX log, which no command imports; write its orders as CSV, where FIX's names and "
        "codes serve: ClOrdID,Symbol,Side,Price,OrderQty,OrdType,TimeInForce"
    ),
    rb"ARROW1|\xff\xff\xff\xff": "an Arrow or Feather file; save it as Parquet or CSV",
    rb"SQLite format 3": "an SQLite database; export the orders as CSV",
    rb"\xd4\xc3\xb2\xa1|\x4d\x3c\xb2\xa1|\n\r\r\n": "a packet capture, not an order file",
    rb"%PDF-": "a PDF document, not an order file",
    rb"(?:\xef\xbb\xbf)?\s*<[?!a-zA-Z]": "XML or HTML; save the orders as CSV or .xlsx",
}
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19]")
_WIDE_TEXT = re.compile(rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff|([^\0]\0){4}|(\0[^\0]){4}")


def describe(name: str, start: bytes) -> str | None:
    """Say what a file with no header is, if the start of its content tells."""
    start = start[:_START_BYTES]
    if detect.is_lobster_book(name, start):
        return "LOBSTER's order book file; give the message file beside it to `twinbook import`"
    if found := detect.detect(name, start):
        command = f"twinbook import {shlex.quote(name)} orders.csv"
        return f"{detect.DESCRIPTIONS[found]}; `{command}` makes an order file of it"
    for pattern, what in _OTHERS.items():
        if re.match(pattern, start):
            return what
    if _CONTROL_BYTES.search(start) and not _WIDE_TEXT.match(start):
        return "neither text nor a kind of order file: CSV, JSON, Parquet, .xlsx or binary"
    return None
