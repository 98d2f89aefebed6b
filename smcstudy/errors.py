"""The exceptions that cross from one part of the package to another."""


class InputError(Exception):
    """Bad input, which is the user's to mend and needs no traceback.

    Parameters
    ----------
    message
        Names the cause and the mend.

    Examples
    --------
    >>> try:
    ...     open_study("nowhere")
    ... except InputError as error:
    ...     print(error)
    nowhere holds no smcstudy results: it has no readable results.zarr.
    """


class TraceGivenUp(Exception):
    """What a model's trace has given must be discarded, and made again in plain Python."""
