"""A tuple of laws, as one law with independent parts."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from smcstudy.arrays import Floats, Rng
from smcstudy.compiler.jit import compiles_as, with_methods
from smcstudy.distributions.shapes import (
    cloud_shape,
)
from smcstudy.kernels.clouds import as_rows
from smcstudy.kernels.functions import choose


@with_methods
class Independent(NamedTuple):
    """The components of one law, and then those of another, which may itself be such a pair."""

    first: Any
    rest: Any

    def sample(self, rng: Rng, n: int) -> Floats:
        return np.vstack(
            (as_rows(self.first.sample(rng, n), n), as_rows(self.rest.sample(rng, n), n))
        )

    def logpdf(self, value: Floats) -> Floats:
        size = components(self.first)
        return _of_part(self.first, value[:size]) + _of_part(self.rest, value[size:])


@with_methods
class _Alone(NamedTuple):
    law: Any

    def sample(self, rng: Rng, n: int) -> Floats:
        return as_rows(self.law.sample(rng, n), n)

    def logpdf(self, value: Floats) -> Floats:
        return _of_part(self.law, value)


def parts_of(law: Any) -> list[Any]:
    """The laws that it is made of, or else itself."""
    if isinstance(law, Independent):
        return [law.first, *parts_of(law.rest)]
    is_wrapper = type(law).__module__.startswith("smcstudy.") and hasattr(law, "law")
    return parts_of(law.law) if is_wrapper else [law]


def is_law(thing: Any) -> bool:
    """Of a value, or of its numba type."""
    return hasattr(getattr(thing, "instance_class", thing), "sample")


def as_law(laws: Any) -> Any:
    if is_law(laws) or not isinstance(laws, tuple | list) or not all(map(is_law, laws)):
        return laws
    return Independent(laws[0], as_law(laws[1:])) if len(laws) > 1 else _Alone(laws[0])


@compiles_as(as_law)
def _compiled_as_law(laws: Any) -> Any:
    if is_law(laws):
        return lambda laws: laws
    if len(laws) == 1:
        return lambda laws: _Alone(laws[0])
    return lambda laws: Independent(laws[0], as_law(laws[1:]))


def _kind(law: Any) -> str:
    """Of a law or of its numba type: `scalar`, or else how its components are counted."""
    name = getattr(law, "instance_class", type(law)).__name__
    if name in ("Independent", "_Alone", "MultivariateNormal", "EulerMultinomial"):
        return name
    is_listed = name == "Fixed" and isinstance(law[0], tuple | list | types.BaseTuple | types.List)
    has_matrix = any(getattr(field, "ndim", 0) == 2 for field in law)
    is_ours = getattr(law, "instance_class", type(law)).__module__.startswith("smcstudy.")
    return (
        "Fixed"
        if is_listed
        else "vector"
        if is_ours and has_matrix and name != "Categorical"
        else "scalar"
    )


_COUNTS = {
    "scalar": lambda law: 1,
    "vector": lambda law: cloud_shape(law, 1)[0],
    "Fixed": lambda law: len(law.value),
    "MultivariateNormal": lambda law: len(law.mean),
    "EulerMultinomial": lambda law: len(law.rates),
}


def components(law: Any) -> int:
    return _COUNTS[_kind(law)](law)


compiles_as(components)(lambda law: _COUNTS[_kind(law)])


def _of_scalar(law: Any, value: Floats) -> Floats:
    """A channel that is missing adds nothing."""
    is_missing = np.isnan(value[0])
    return np.zeros(1) + choose(is_missing, 0.0, law.logpdf(choose(is_missing, 0.0, value[0])))


def _of_vector(law: Any, value: Floats) -> Floats:
    return law.logpdf(value)


def _of_part(law: Any, value: Floats) -> Floats:
    return (_of_scalar if _kind(law) == "scalar" else _of_vector)(law, value)


compiles_as(_of_part)(lambda law, value: _of_scalar if _kind(law) == "scalar" else _of_vector)
