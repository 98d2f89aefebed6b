"""How a law's parameters and values line up with the particles."""

from typing import Any

import numpy as np
from numba import types

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import compiles_as, helper, kernel, traceable
from smcstudy.kernels.clouds import as_floats, as_rows, copy_into
from smcstudy.kernels.draws import drawn, standard_normal
from smcstudy.kernels.functions import choose, log_gamma
from smcstudy.kernels.samplers import NORMAL


@helper
def columns(values: Floats) -> Floats:
    return as_floats(values).reshape(len(values), -1)


@helper
def spread(law: Any, parameter: Values, n: int) -> Floats:
    """The parameter in the shape of the cloud that the law draws."""
    return as_floats(np.zeros(cloud_shape(law, n)) + parameter)


@helper
def draws_of(basic_law: int, law: Any, parameter: Values, rng: Rng, n: int) -> Floats:
    """From a basic law of one parameter, in the shape of the cloud."""
    values = spread(law, parameter, n)
    return drawn(basic_law, rng, values, values)


def noise(law: Any, rng: Rng, n: int) -> Floats:
    """Standard normal draws in the shape of the cloud."""
    return standard_normal(rng, n) if _vector_field(law) is None else _rows_of_noise(law, rng, n)


@compiles_as(noise)
def _compiled_noise(law: Any, rng: Any, n: Any) -> Any:
    if _vector_field(law) is None:
        return lambda law, rng, n: standard_normal(rng, n)
    return lambda law, rng, n: _rows_of_noise(law, rng, n)


@helper
def _rows_of_noise(law: Any, rng: Rng, n: int) -> Floats:
    # A simulated record has one particle, whose components are drawn together.
    if n == 1:
        return standard_normal(rng, cloud_shape(law, 1)[0]).reshape(-1, 1)
    return draws_of(NORMAL, law, 0.0, rng, n)


@helper
def valid_where(is_valid: Values, values: Values) -> Values:
    """A parameter out of its range gives NaN, which fails the run."""
    return choose(is_valid, values, np.nan)


@helper
def log_factorial(k: Values) -> Values:
    """Infinite unless k is a count, which gives every other value probability zero."""
    return log_gamma(choose((k >= 0) & (k == np.floor(k)), k + 1.0, 0.0))


@helper
def times_log(k: Values, log_base: Values) -> Values:
    """log(base^k), in which 0^0 is 1."""
    return k * choose(k == 0, 0.0, log_base)


def _vector_field(law: Any) -> int | None:
    """Which parameter is a matrix, of a law or of its numba type."""
    return next((i for i, field in enumerate(law) if getattr(field, "ndim", 0) == 2), None)


def cloud_shape(law: Any, n: int) -> tuple[int, ...]:
    field = _vector_field(law)
    return (n,) if field is None else (len(law[field]), n)


@compiles_as(cloud_shape)
def _compiled_cloud_shape(law: Any, n: Any) -> Any:
    field = _vector_field(law)
    return (lambda law, n: (n,)) if field is None else lambda law, n: (len(law[field]), n)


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
    return sum_seen(as_floats(terms), columns(value)) if np.ndim(terms) == 2 else terms


@compiles_as(joint)
def _compiled_joint(terms: Any, value: Any) -> Any:
    if isinstance(terms, types.Array) and terms.ndim == 2:
        return lambda terms, value: sum_seen(as_floats(terms), columns(value))
    return lambda terms, value: terms


@helper
@traceable
def sum_seen(terms: Floats, value: Floats) -> Floats:
    return _sum_seen(terms, value)


@kernel
def _sum_seen(terms: Floats, value: Floats) -> Floats:
    total = np.zeros(terms.shape[1])
    for k in range(len(terms)):
        if value.shape[1] > 1 or not np.isnan(value[k, 0]):
            for i in range(len(total)):
                total[i] += terms[k, i]
    return total


def widest(values: Values) -> int:
    """The number of particles in a parameter, or a tuple of them; 1 if all share it."""
    if isinstance(values, tuple | list):
        return max(map(widest, values))
    return np.shape(values)[-1] if np.ndim(values) else 1


@compiles_as(widest)
def _compiled_widest(values: Any) -> Any:
    if isinstance(values, types.BaseTuple):
        if len(values) == 1:
            return lambda values: widest(values[0])
        return lambda values: max(widest(values[0]), widest(values[1:]))
    if isinstance(values, types.List):
        return lambda values: widest(values[0])
    return (
        (lambda values: values.shape[-1]) if isinstance(values, types.Array) else lambda values: 1
    )


def by_rows(values: Values, n: int) -> Floats:
    """Shape (k, n), from a tuple of k parameters, or an array of shape (k,), (k, 1) or (k, n)."""
    if isinstance(values, tuple | list):
        return as_rows(values, n)
    return as_floats(columns(values) + np.zeros(n))


@compiles_as(by_rows)
def _compiled_by_rows(values: Any, n: Any) -> Any:
    if isinstance(values, types.Array):
        return lambda values, n: as_floats(columns(values) + np.zeros(n))
    return lambda values, n: as_rows(values, n)


def set_row(rows: Floats, k: int, values: Floats) -> None:
    rows[k] = values


@compiles_as(set_row)
def _compiled_set_row(rows: Any, k: Any, values: Any) -> Any:
    return lambda rows, k, values: copy_into(rows[k], values)
