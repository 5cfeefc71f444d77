"""The error that the command line prints without a traceback."""


class InputError(ValueError):
    """Something the user gave us cannot be used. The message names the cause and the fix."""
