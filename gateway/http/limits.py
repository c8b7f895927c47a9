"""The limits of the web service that an operator may set."""

from typing import NamedTuple


class HttpLimits(NamedTuple):
    connections: int
    connections_per_account: int | None
    request_timeout_s: float  # to log in, to finish a request, and to take a stream's message
    answer_timeout_s: float
    heartbeat_s: float
    idempotency_s: float
    recent_events: int
    history_s: float
    history_bytes: int  # for each partition
