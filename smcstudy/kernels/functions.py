"""Elementary functions for plain Python, with the digits that a trace gives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smcstudy.arrays import Values
from smcstudy.kernels import elementary

AS_IN_NUMPY = ("exp", "log", "log1p", "expm1", "sin")
_TRUTHS = bool, np.bool_


def _unary(name: str) -> Callable[[Values], Values]:
    number = elementary.FUNCTIONS.index(name)

    def function(x: Values) -> Values:
        if isinstance(x, float) or not np.ndim(x):
            return np.float64(elementary.by_library(number, float(x), 0.0))
        flat = np.array(x, float).ravel()
        return elementary.evaluated(number, flat, flat).reshape(np.shape(x))

    return function


exp, log, log1p, expm1, sin, log_gamma = map(_unary, (*AS_IN_NUMPY, "log_gamma"))


def choose_by_numpy(condition: Values, then: Values, otherwise: Values) -> Values:
    chosen: Any = np.where(condition, then, otherwise)
    return chosen[()]


def choose(condition: Values, then: Values, otherwise: Values) -> Values:
    """np.where, but numbers give a number, and quickly: a prior is asked at every iteration."""
    if isinstance(condition, _TRUTHS) and isinstance(then, float) and isinstance(otherwise, float):
        return np.float64(then if condition else otherwise)
    return choose_by_numpy(condition, then, otherwise)
