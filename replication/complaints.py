"""Keeps a fault that comes back at every attempt from filling the log."""


class Complaints:
    def __init__(self) -> None:
        self._last = ""

    def is_new(self, error: Exception) -> bool:
        """Note an error, and tell whether it differs from the one before."""
        last, self._last = self._last, str(error)
        return last != self._last
