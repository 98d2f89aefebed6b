"""The robust filter's test, which a prediction must pass or else be drawn again."""

import numpy as np

from smcstudy.arrays import Values
from smcstudy.compiler.jit import inlined
from smcstudy.filters.method import Method
from smcstudy.filters.moves import Moved
from smcstudy.kernels.clouds import is_observed


@inlined
def is_too_unlikely(method: Method, moved: Moved, n: int, t: int, y: Values) -> bool:
    """Whether the likelihoods' mean, or their sum, is under γ. Other filters have γ = 0."""
    log_gamma = method.log_gamma[min(t, len(method.log_gamma)) - 1]
    if method.tests_sum:
        log_gamma -= np.log(n)
    return bool(is_observed(y) and moved.log_likelihood < log_gamma)
