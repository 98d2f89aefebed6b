"""Finds the machine code for one model.

numba's own dispatch knows a NamedTuple by its name and fields alone. It would run an earlier
model's code for one that has been edited in a notebook, or that only shares its name.
"""

from collections.abc import Callable
from typing import Any

from numba._dispatcher import compute_fingerprint
from numpy.random import Generator

from smcstudy.compiler.jit import compiled


class Dispatch:
    """For the calls of one model, within which a name does stand for one class."""

    def __init__(self) -> None:
        self.known: dict[tuple[Any, bytes], Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """It raises if numba refuses the function."""
        dispatcher: Any = compiled(function)
        try:
            plain = tuple(None if isinstance(each, Generator) else each for each in arguments)
            key = function, compute_fingerprint(plain)
        except (NotImplementedError, ValueError):
            return dispatcher._compile_for_args(*arguments)
        if key not in self.known:
            self.known[key] = dispatcher._compile_for_args(*arguments)
        return self.known[key]
