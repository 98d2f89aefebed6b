"""Array handling for clouds, which have shape (n,) for a scalar state and (d, n) for a vector."""

from typing import Any

import numpy as np
from numba import literal_unroll, types

from smcstudy.arrays import Floats, Indices, Values
from smcstudy.compiler.jit import compiles_as, inlined, kernel, traceable


@kernel
def gather(cloud: Floats, indices: Indices) -> Floats:
    """cloud[..., indices]"""
    result = np.empty((*cloud.shape[:-1], len(indices)))
    source, target, n = cloud.ravel(), result.ravel(), cloud.shape[-1]
    for k in range(cloud.size // n):
        row, into = source[k * n :], target[k * len(indices) :]
        for i in range(len(indices)):
            into[i] = row[indices[i]]
    return result


@kernel
def identity(n: int) -> Indices:
    indices = np.empty(n, np.uint32)
    for i in range(n):
        indices[i] = i
    return indices


@inlined
def copy_into(target: Floats, source: Floats) -> None:
    """target[:] = source for vectors. numba takes seconds to compile that slice assignment."""
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def is_same_memory(first: Floats, second: Floats) -> bool:
    return first.ctypes.data == second.ctypes.data


@inlined
def all_finite(values: Floats) -> bool:
    finite = True
    for value in values:
        finite &= np.isfinite(value)
    return finite


@kernel
def is_constant(values: Floats) -> bool:
    for value in values:  # noqa: SIM110 (numba has no generators)
        if value != values[0]:
            return False
    return True


@traceable
def as_floats(values: Values) -> Floats:
    return np.ascontiguousarray(values, np.float64)


@compiles_as(as_floats)
def _as_floats(values: Any) -> Any:
    if not isinstance(values, types.Array):
        return lambda values: np.array(values).astype(np.float64)
    if values.dtype == types.float64 and values.layout == "C" and values.mutable:
        return lambda values: values
    return lambda values: np.ascontiguousarray(values.astype(np.float64))


@traceable
def per_particle(values: Values, n: int) -> Floats:
    """One value for each of n particles, from a number or from an array of length 1 or n."""
    return np.full(n, values, np.float64)


@compiles_as(per_particle)
def _per_particle(values: Any, n: Any) -> Any:
    if isinstance(values, types.Array):
        return lambda values, n: (
            as_floats(values) if len(values) == n else np.full(n, np.float64(values[0]))
        )
    return lambda values, n: np.full(n, np.float64(values))


@traceable
def as_rows(values: Values, n: int) -> Floats:
    """Shape (k, n), from a cloud or from a tuple of k numbers and arrays."""
    if isinstance(values, tuple | list):
        return np.array([per_particle(row, n) for row in values])
    return as_floats(values).reshape(-1, n)


@compiles_as(as_rows)
def _as_rows(values: Any, n: Any) -> Any:
    def from_tuple(values: Any, n: int) -> Floats:
        rows = np.empty((len(values), n))
        k = 0
        for row in literal_unroll(values):
            copy_into(rows[k], per_particle(row, n))
            k += 1  # noqa: SIM113 (literal_unroll cannot be enumerated)
        return rows

    def from_list(values: Any, n: int) -> Floats:
        rows = np.empty((len(values), n))
        for k, row in enumerate(values):
            copy_into(rows[k], per_particle(row, n))
        return rows

    if isinstance(values, types.BaseTuple | types.List):
        return from_list if isinstance(values, types.List) else from_tuple
    if isinstance(values, types.Array) and values.ndim == 2:
        return lambda values, n: (
            as_floats(values) if values.shape[1] == n else as_floats(values).reshape(-1, n)
        )
    return lambda values, n: as_floats(values).reshape(-1, n)


def is_observed(y: Values) -> bool:
    return not np.isnan(y).all()


@compiles_as(is_observed)
def _is_observed(y: Any) -> Any:
    def any_channel(y: Floats) -> bool:
        seen = False
        for value in y:
            seen |= not np.isnan(value)
        return seen

    return any_channel if isinstance(y, types.Array) else lambda y: not np.isnan(y)
