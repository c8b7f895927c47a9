"""Logging to standard error: as text for people, or as one JSON object a line."""

import json
import logging
import sys
from datetime import UTC, datetime

from twinbook.replication.telemetry.timeline import log_fields

_logger = logging.getLogger("twinbook")
_handler = logging.StreamHandler()


class _TextFormatter(logging.Formatter):
    """The formatter of text logs: time, level, process and message."""

    def __init__(self, process: str) -> None:
        super().__init__()
        self._prefix = process and f"{process}: "

    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{_timestamp(record)} {record.levelname} {self._prefix}{record.message}"


class _JsonFormatter(logging.Formatter):
    """The formatter of JSON logs: one object a line, with the record's structured fields."""

    def __init__(self, process: str, partition: str) -> None:
        super().__init__()
        self._source = {"process": process} | ({"partition": partition} if partition else {})

    def format(self, record: logging.LogRecord) -> str:
        line = {"time": _timestamp(record), "level": record.levelname.lower(), **self._source}
        if name := getattr(record, "event", ""):
            line |= {"event": name, **getattr(record, "facts", {})}
        line["message"] = record.getMessage()
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def configure(log_format: str = "text", process: str = "", partition: str = "") -> None:
    """Set up the logs, or change their format. A node or a gateway gives its name."""
    _handler.setFormatter(
        _JsonFormatter(process, partition) if log_format == "json" else _TextFormatter(process)
    )
    _logger.addHandler(_handler)
    _logger.setLevel(logging.INFO)


def log_fatal(error: Exception) -> None:
    """Log why the process is about to exit."""
    message = str(error)
    if isinstance(error, OSError) and error.strerror and error.filename and not error.filename2:
        message = f"{error.filename}: {error.strerror}"
    if isinstance(_handler.formatter, _JsonFormatter):
        _logger.critical("%s", message, extra=log_fields("failed"))
    else:
        print(f"twinbook: {message}", file=sys.stderr)


def _timestamp(record: logging.LogRecord) -> str:
    """Format the time to the microsecond, so that sorting keeps one process's lines in order."""
    return f"{datetime.fromtimestamp(record.created, UTC):%FT%T.%f}Z"
