"""A value that is known."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import compiles_as, with_methods
from smcstudy.distributions.shapes import (
    aligned,
    by_rows,
    joint,
    widest,
)
from smcstudy.kernels.functions import choose


@with_methods
class Fixed(NamedTuple):
    """The law of a value that is known, such as a first state.

    Parameters
    ----------
    value
        A number or a cloud. A tuple or a list gives a vector, with one entry for each component.

    Examples
    --------
    >>> print(f"{Fixed((990.0, 10.0)).sample(None, 5)[1, 0]:.4f}")
    10.0000
    """

    value: Any

    def sample(self, rng: Rng, n: int) -> Floats:
        return _cloud_of(self.value, n)

    def logpdf(self, value: Values) -> Floats:
        """0 at the value itself."""
        own = _cloud_of(self.value, widest(self.value))
        point = Fixed(own)
        return joint(choose(aligned(point, value) == own, 0.0, -np.inf), value)

    def log_peak(self) -> float:
        return 0.0


def _cloud_of(value: Values, n: int) -> Floats:
    if isinstance(value, tuple | list) or np.ndim(value) == 2:
        return by_rows(value, n)
    return np.zeros(n) + value


@compiles_as(_cloud_of)
def _compiled_cloud_of(value: Any, n: Any) -> Any:
    if isinstance(value, types.BaseTuple | types.List) or getattr(value, "ndim", 0) == 2:
        return lambda value, n: by_rows(value, n)
    return lambda value, n: np.zeros(n) + value
