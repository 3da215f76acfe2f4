"""Errors that are the user's to fix, shown without a traceback."""


class UsageError(ValueError):
    """The message names the cause and the cure."""
