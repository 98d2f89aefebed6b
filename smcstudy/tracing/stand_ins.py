"""What the distributions' numerical helpers do on symbols."""

from functools import partial
from typing import Any

import numpy as np

from smcstudy.kernels.elementary import FUNCTIONS
from smcstudy.kernels.gaussian import LOG_SQRT_2PI, SINGULAR
from smcstudy.kernels.samplers import NORMAL, UNIFORM
from smcstudy.tracing.symbols import GRAPH, cloud_of, elementwise, entries_of, nodes_of, traced


def _drawn(law: int, rng: Any, a: Any, b: Any) -> Any:
    n = np.shape(a)[-1]
    pairs = zip(nodes_of(a, n), nodes_of(b, n), strict=True)
    return cloud_of([GRAPH.get().draw(law, *pair) for pair in pairs], n).reshape(np.shape(a))


def _plain_draws(law: int, rng: Any, n: int) -> Any:
    return _drawn(law, rng, np.zeros(n), np.zeros(n))


def _as_floats(values: Any) -> Any:
    return traced(np.atleast_1d(entries_of(values)))


def _per_particle(values: Any, n: int) -> Any:
    return traced(np.broadcast_to(entries_of(values), n).copy())


def as_rows(values: Any, n: int) -> Any:
    if isinstance(values, tuple | list):
        return traced(np.array([entries_of(_per_particle(row, n)) for row in values]))
    return _as_floats(values).reshape(-1, n)


def _sum_seen(terms: Any, value: Any) -> Any:
    return np.where(np.isnan(value) if value.shape[1] == 1 else False, 0.0, terms).sum(axis=0)


def _cholesky(cov: Any) -> Any:
    factor = _as_floats(np.zeros(cov.shape))
    for j in range(len(cov)):
        rest = cov[j:, j] - (factor[j:, :j] @ factor[j, :j] if j else 0.0)
        is_singular = np.abs(rest[0]) <= SINGULAR * cov[j, j]
        factor[j:, j] = np.where(is_singular, 0.0, rest / np.sqrt(rest[0]))
    return factor


def _correlated_draws(mean: Any, cov: Any, n: int, rng: Any) -> Any:
    factor, draws = _cholesky(cov), mean + np.zeros(n)
    for j in range(len(cov)):
        draws[j:] += factor[j:, j : j + 1] * _plain_draws(NORMAL, rng, n)
    return draws


def _log_density(value: Any, mean: Any, cov: Any) -> Any:
    """A missing channel becomes a standard normal one, at 0 and with no constant."""
    is_missing = np.isnan(value) if value.shape[1] == 1 else np.zeros((len(cov), 1), bool)
    factor = _cholesky(_as_floats(np.where(is_missing | is_missing.T, np.eye(len(cov)), cov)))
    white, total = _as_floats(np.where(is_missing, 0.0, value - mean)), 0.0
    for j in range(len(cov)):
        white[j] = (white[j] - (factor[j, :j] @ white[:j] if j else 0.0)) * (1 / factor[j, j])
        constant = np.where(is_missing[j, 0], 0.0, np.log(factor[j, j]) + LOG_SQRT_2PI)
        total = total - (0.5 * white[j] * white[j] + constant)
    return total


def stand_ins(n: int) -> dict[str, Any]:
    """For a traced cloud of n particles."""
    return {
        **{name: partial(elementwise, name) for name in FUNCTIONS},
        "drawn": _drawn,
        "standard_normal": partial(_plain_draws, NORMAL),
        "uniform": partial(_plain_draws, UNIFORM),
        "as_floats": _as_floats,
        "per_particle": _per_particle,
        "as_rows": as_rows,
        "sum_seen": _sum_seen,
        "upright": lambda p: p.T if len(p) == n else p,
        "correlated_draws": _correlated_draws,
        "log_density": _log_density,
    }
