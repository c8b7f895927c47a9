"""The errors that twinbook explains to its user, as opposed to its own bugs."""


class TwinbookError(Exception):
    """Something failed, and the message names the cause."""


class InputError(TwinbookError, ValueError):
    """A file, a setting or an argument cannot be used."""


class Unavailable(TwinbookError):
    """The venue has not answered in time. What was sent may yet run, once, on a later call."""
