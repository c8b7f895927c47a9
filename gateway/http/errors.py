"""The ways in which a request can fail, other than by the venue's rejection of a command."""

from enum import Enum

CLOSE_CODES_FROM = 4000  # a WebSocket's close code is this plus the HTTP status


class Code(Enum):
    """A kind of failure, with its HTTP status and its meaning."""

    BAD_REQUEST = 400, "The request cannot be read"
    UNAUTHORIZED = 401, "The key is missing, wrong or revoked"
    FORBIDDEN = 403, "The key does not allow this"
    NOT_FOUND = 404, "There is no such path, live order or symbol"
    METHOD_NOT_ALLOWED = 405, "The path does not take that method"
    TOO_SLOW = 408, "The client took too long to send, or to read"
    KEY_REUSED = 409, "The idempotency key belongs to a different request"
    HISTORY_CHANGED = 409, "The venue has lost commands, in a forced promotion or a restore"
    HISTORY_GONE = 410, "The venue no longer holds the events asked for"
    TOO_LARGE = 413, "The body is over the limit"
    RATE_LIMITED = 429, "The account is over a limit; nothing was sent"
    INTERNAL = 500, "A fault in the gateway, which it has logged"
    UNAVAILABLE = 503, "The venue cannot be reached; nothing was sent"
    OUTCOME_UNKNOWN = 504, "The command was sent and may yet run; retry with its idempotency key"

    def __init__(self, status: int, meaning: str) -> None:
        self.status = status
        self.meaning = meaning


class ApiError(Exception):
    """A failed request, with a code and a message for the client."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code

    @property
    def body(self) -> dict[str, str]:
        """What the client is sent."""
        return {"error": self.code.name.lower(), "message": str(self)}
