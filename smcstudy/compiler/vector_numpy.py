"""Gives a model's compiled code a `np` of its own, in which some functions are faster.

Nothing else in the process sees it: the functions that are compiled are copies.
"""

from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_REPLACED: dict[Any, Callable[..., Any]] = {}
_NUMPY = ModuleType("numpy")
vars(_NUMPY).update({name: value for name, value in vars(np).items() if name != "linalg"})
_LINALG = vars(_NUMPY)["linalg"] = ModuleType("numpy.linalg")
vars(_LINALG).update(vars(np.linalg))


def replace(name: str, function: Callable[..., Any]) -> None:
    module, original = (_LINALG, np.linalg) if name == "norm" else (_NUMPY, np)
    _REPLACED[getattr(original, name)] = vars(module)[name] = function


def with_vector_numpy(function: Any) -> Any:
    def swapped(value: Any) -> Any:
        return (
            _NUMPY
            if value is np
            else _REPLACED.get(value, value)
            if isinstance(value, np.ufunc)
            else value
        )

    names = {name: swapped(value) for name, value in function.__globals__.items()}
    copy = FunctionType(
        function.__code__, names, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__, copy.__qualname__ = function.__kwdefaults__, function.__qualname__
    return copy
