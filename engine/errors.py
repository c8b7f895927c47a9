"""The errors that twinbook explains to its user, as opposed to its own bugs."""


class TwinbookError(Exception):
    """Something failed, and the message names the cause."""


class InputError(TwinbookError, ValueError):
    """A file, a setting or an argument cannot be used."""
