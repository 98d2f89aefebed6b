"""Elementary functions of numbers and arrays, for compiled code and for plain Python alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from smcstudy.arrays import Values
from smcstudy.compiler import vector_numpy
from smcstudy.compiler.jit import compiles_as, traceable
from smcstudy.kernels import elementary
from smcstudy.kernels.clouds import as_floats


def _is_array(kind: types.Type) -> bool:
    return isinstance(kind, types.Array) and kind.ndim > 0


def _unary(name: str) -> Callable[[Values], Values]:
    number = elementary.FUNCTIONS.index(name)

    def of_array(x: Values) -> Values:
        flat = as_floats(x).ravel()
        return elementary.evaluated(number, flat, flat).reshape(x.shape)

    def of_number(x: Values) -> Values:
        return elementary.by_library(number, float(x), 0.0)

    def function(x: Values) -> Values:
        return of_array(np.asarray(x)) if np.ndim(x) else np.float64(of_number(x))

    function.__name__ = function.__qualname__ = name
    function = traceable(function)
    compiles_as(function)(lambda x: of_array if _is_array(x) else of_number)
    return function


exp, log, log1p, expm1, sin, cos, tanh, log_gamma = map(_unary, elementary.FUNCTIONS[:8])


def choose(condition: Values, then: Values, otherwise: Values) -> Values:
    """np.where, but numbers give a number."""
    found = np.where(condition, then, otherwise)
    return found[()] if isinstance(found, np.ndarray) else found


@compiles_as(choose)
def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    if any(map(_is_array, (condition, then, otherwise))):
        return lambda condition, then, otherwise: np.where(condition, then, otherwise)
    return lambda condition, then, otherwise: float(then) if condition else float(otherwise)


def _in_place_of(name: str) -> None:
    """In a model's compiled code. Arrays of floats go in lanes, and all else as in NumPy."""
    ours, theirs = globals()[name], getattr(np, name)

    def function(x: Values) -> Values:
        return theirs(x)

    @compiles_as(function)
    def _(x: Any) -> Any:
        return (
            (lambda x: ours(x))
            if _is_array(x) and x.dtype == types.float64
            else lambda x: theirs(x)
        )

    vector_numpy.replace(name, function)


def _norm(x: Values, ord: None = None, axis: int | None = None) -> Values:
    return np.linalg.norm(x, ord, axis)


@compiles_as(_norm)
def _compiled_norm(x: Any, ord: Any = None, axis: Any = None) -> Any:
    """numba's own takes no axis."""
    if axis is None or isinstance(axis, types.Omitted):
        return lambda x, ord=None, axis=None: np.linalg.norm(x, ord)
    if ord is None or isinstance(ord, types.Omitted):
        return lambda x, ord=None, axis=None: np.sqrt((x * x).sum(axis=axis))
    return None


vector_numpy.replace("norm", _norm)
for _name in elementary.FUNCTIONS[:7]:
    _in_place_of(_name)
