"""How a law's parameters and values line up with the particles."""

from typing import Any

import numpy as np
from numba import types

from smcstudy.arrays import Floats, Values
from smcstudy.compiler.jit import compiles_as, helper, kernel
from smcstudy.kernels.clouds import as_floats


@helper
def columns(values: Floats) -> Floats:
    return as_floats(values).reshape(len(values), -1)


@helper
def spread(law: Any, parameter: Values, n: int) -> Floats:
    return np.zeros(cloud_shape(law, n)[0]) + parameter


def _vector_field(law: Any) -> int | None:
    """Which parameter is a matrix, of a law or of its numba type."""
    return next((i for i, field in enumerate(law) if getattr(field, "ndim", 0) == 2), None)


def cloud_shape(law: Any, n: int) -> tuple[Any, int]:
    field = _vector_field(law)
    return ((n,), n) if field is None else ((len(law[field]), n), len(law[field]) * n)


@compiles_as(cloud_shape)
def _compiled_cloud_shape(law: Any, n: Any) -> Any:
    field = _vector_field(law)
    if field is None:
        return lambda law, n: ((n,), n)
    return lambda law, n: ((len(law[field]), n), len(law[field]) * n)


def aligned(law: Any, value: Values) -> Values:
    """Stand a vector law's value upright, so that it broadcasts over the particles."""
    return value if _vector_field(law) is None else columns(value)


@compiles_as(aligned)
def _compiled_aligned(law: Any, value: Any) -> Any:
    if _vector_field(law) is None:
        return lambda law, value: value
    return lambda law, value: columns(value)


def joint(terms: Values, value: Values) -> Floats:
    """Add up the components' log densities, leaving out the missing ones."""
    return _sum_seen(as_floats(terms), columns(value)) if np.ndim(terms) == 2 else terms


@compiles_as(joint)
def _compiled_joint(terms: Any, value: Any) -> Any:
    if isinstance(terms, types.Array) and terms.ndim == 2:
        return lambda terms, value: _sum_seen(as_floats(terms), columns(value))
    return lambda terms, value: terms


@kernel
def _sum_seen(terms: Floats, value: Floats) -> Floats:
    total = np.zeros(terms.shape[1])
    for k in range(len(terms)):
        if value.shape[1] > 1 or not np.isnan(value[k, 0]):
            for i in range(len(total)):
                total[i] += terms[k, i]
    return total
