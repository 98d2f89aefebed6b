"""The one exception that is the user's to mend."""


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
