"""Runs generic functions on a model: compiled where numba can, as plain Python where it cannot."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
import numpy as np

from smcstudy.compiler.allocator import keep_freed_memory
from smcstudy.compiler.dependencies import expose_to_numba
from smcstudy.compiler.jit import compiled
from smcstudy.errors import InputError
from smcstudy.modelling.loading import ModelSource
from smcstudy.modelling.messages import why_uncompiled

R = TypeVar("R")


class Runner:
    def __init__(self, model: Any, source: ModelSource | None = None, compile: bool = True) -> None:
        self.model, self.source, self.compile = model, source, compile
        self.refusals: dict[str, str] = {}  # function name: why numba would not compile it
        keep_freed_memory()
        if stale := expose_to_numba(type(model)):
            self.compile = False
            self.refusals[stale] = f"a global that {stale} uses has changed; define {stale} again"

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            _from_source,
            (self.source, self.compile, self.identity()),
            {"refusals": self.refusals},
        )

    @property
    def name(self) -> str:
        return type(self.model).__name__

    def identity(self) -> dict[str, Any]:
        """The model's code and parameter values, as plain data."""
        values = {name: np.asarray(value).tolist() for name, value in self.model._asdict().items()}
        return {
            "source": self.source.fingerprint() if self.source else id(type(self.model)),
            **values,
        }

    def has(self, method: str) -> bool:
        return callable(getattr(type(self.model), method, None))

    def __call__(self, function: Callable[..., R], *arguments: Any) -> R:
        if self.compile and function.__name__ not in self.refusals:
            dispatcher: Any = compiled(function)
            try:
                return dispatcher(*arguments)
            except Exception as error:
                if _was_compiled(dispatcher, arguments):
                    raise
                self.refusals[function.__name__] = why_uncompiled(error)
        # Compiled code is silent about overflow and log(0); the filter checks the weights itself.
        with np.errstate(all="ignore"):
            return function(*arguments)

    @contextlib.contextmanager
    def uncompiled(self) -> Iterator[None]:
        was_compiling, self.compile = self.compile, False
        try:
            yield
        finally:
            self.compile = was_compiling

    def notice(self) -> str | None:
        if not self.refusals:
            return None
        reason = next(iter(self.refusals.values()))
        return f"{self.name} runs uncompiled, which is slower, because {reason}."


def _from_source(source: ModelSource, compile: bool, identity: dict[str, Any]) -> Runner:
    runner = Runner(source.build(), source, compile)
    if runner.identity() != identity:
        raise InputError(
            f"{runner.name} comes out differently each time its file is loaded. Does the file draw "
            "random constants, or read a file that has changed?"
        )
    return runner


def _was_compiled(dispatcher: Any, arguments: tuple[Any, ...]) -> bool:
    try:
        return tuple(map(numba.typeof, arguments)) in dispatcher.signatures
    except (ValueError, numba.core.errors.NumbaError):
        return False
