"""Logs go to standard error: as text for people, or as one JSON object a line."""

import json
import logging
import sys
from datetime import UTC, datetime

from twinbook.replication.telemetry.timeline import log_fields

_logger = logging.getLogger("twinbook")
_handler = logging.StreamHandler()


class _Text(logging.Formatter):
    def __init__(self, process: str) -> None:
        super().__init__()
        self._speaker = process and f"{process}: "

    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{_stamp(record)} {record.levelname} {self._speaker}{record.message}"


class _Json(logging.Formatter):
    def __init__(self, process: str, partition: str) -> None:
        super().__init__()
        self._speaker = {"process": process} | ({"partition": partition} if partition else {})

    def format(self, record: logging.LogRecord) -> str:
        line = {"time": _stamp(record), "level": record.levelname.lower(), **self._speaker}
        if name := getattr(record, "event", ""):
            line |= {"event": name, **getattr(record, "facts", {})}
        line["message"] = record.getMessage()
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def configure(log_format: str = "text", process: str = "", partition: str = "") -> None:
    """Set up the logs, or change their format. A node or a gateway gives its name."""
    _handler.setFormatter(_Json(process, partition) if log_format == "json" else _Text(process))
    _logger.addHandler(_handler)
    _logger.setLevel(logging.INFO)


def log_fatal(error: Exception) -> None:
    """Say why the process is about to exit."""
    words = str(error)
    if isinstance(error, OSError) and error.strerror and error.filename and not error.filename2:
        words = f"{error.filename}: {error.strerror}"
    if isinstance(_handler.formatter, _Json):
        _logger.critical("%s", words, extra=log_fields("failed"))
    else:
        print(f"twinbook: {words}", file=sys.stderr)


def _stamp(record: logging.LogRecord) -> str:
    """To the microsecond, so that sorting lines keeps those of one process in order."""
    return f"{datetime.fromtimestamp(record.created, UTC):%FT%T.%f}Z"
