"""The one exception that is the user's to mend."""


class InputError(Exception):
    """Bad input. The message names the cause and the mend, and needs no traceback."""
