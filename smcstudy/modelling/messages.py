"""Errors in a user's code, in plain words, with the line and the likely mend."""

import re
import traceback
from collections.abc import Callable

from smcstudy.files import users_line
from smcstudy.layout import ReplicateFailed

_COMPONENTS = "A cloud is (n,) or (d, n), so component k is x[k], and not x[:, k]."
# What Python or NumPy says, and the mend.
_SLIPS = {
    "cannot reshape array": "`advance` must return one value, or one array, for each state.",
    "read-only": "A method must not change the cloud that it is given.",
    "truth value of an array": (
        "`x` holds all the particles, so write np.where(x > 0, a, b) in place of `if`, and "
        "np.maximum and np.minimum in place of max and min."
    ),
    "arrays can be converted|converted to Python scalars": (
        "`x` holds all the particles, so use NumPy's functions, such as np.exp, and not math's."
    ),
    "as indices must be|only integers|indices must be integers|only integer scalar": (
        "States and observations are floats, so index with x.astype(np.int64), or with int(y)."
    ),
    "too many indices|too many values to unpack": _COMPONENTS,
    r"broadcast.* \(\d\d?,\) \(\d+,\d+\)|broadcast.* \(\d+,\d+\) \(\d\d?,\)|broadcast.* \(\d,\)": (
        "Check the shapes: a cloud is (n,) or (d, n), so a vector with a value for each component "
        "must be a column: v.reshape(-1, 1)."
    ),
    "broadcast": "Check the shapes: a cloud is (n,) or (d, n).",
    "out of bounds|out of range": "Indices start at 0, and t runs from 1 to the record's length.",
}


def describe_error(error: BaseException) -> str:
    """The error on one line, with the last line of the user's code that it passed through."""
    text = f"{type(error).__name__}: {' '.join(str(error).split())}".removeprefix("OutOfRange: ")
    return text + users_line(reversed(list(traceback.walk_tb(error.__traceback__))))


def explained(again: Callable[[], object], otherwise: str) -> str:
    """Traced code leaves no traceback, so what failed is done once more, as plain Python."""
    try:
        again()
    except ReplicateFailed:
        pass
    except Exception as error:
        return describe_error(error)
    return otherwise


def likely_mend(error: BaseException, source: str = "") -> str:
    """`source` is that of the method that failed."""
    mend = next((mend for sign, mend in _SLIPS.items() if re.search(sign, str(error))), "")
    is_about_shape = re.search("broadcast|shape|indices for|bounds for axis 1", str(error))
    return _COMPONENTS if is_about_shape and takes_a_column(source) else mend


def takes_a_column(source: str) -> bool:
    return bool(re.search(r"\bx\w*\[\s*(:|\.\.\.)\s*,\s*-?\d", source))
