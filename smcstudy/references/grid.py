"""The filter by quadrature, for a scalar state. Each time gets a grid where its mass lies."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from smcstudy.arrays import Floats, Values
from smcstudy.filters.step import is_observed
from smcstudy.kernels.clouds import per_particle
from smcstudy.kernels.draws import stream
from smcstudy.kernels.jit import generic
from smcstudy.kernels.weights import exponentiate
from smcstudy.models.protocols import Model
from smcstudy.models.runner import Runner

# (points, how far below its peak the log density is cut off). Finer grids also reach further,
# so that two that agree vouch for the range as well as the resolution.
LEVELS = [(round(160 * 1.5**k), 30.0 * 1.3**k) for k in range(9)]
_LEAST_CUT = 22.0
TOLERANCE, WORST_TOLERANCE = 1e-5, 3e-3


class GridError(Exception):
    """No grid of a workable size holds the filter."""


class Grid(NamedTuple):
    x: Floats
    log_weights: Floats  # normalised
    log_evidence: float
    is_discrete: bool

    def mean_above(self, values: Floats, edge: float) -> float:
        """E[values; x > edge] for smooth values, which a sum would get right only to one cell."""
        terms = np.exp(self.log_weights) * values
        if self.is_discrete or not self.x[0] < edge < self.x[-1]:
            return terms[self.x > edge].sum()
        nodes = np.arange(len(self.x))
        start = make_interp_spline(self.x, nodes, k=7)(edge)
        return float(make_interp_spline(nodes, terms, k=7).integrate(start, nodes[-1]))


@generic
def _log_joint(model: Model, t: int, x: Floats, log_w: Floats, y: Values, at: Floats) -> Floats:
    """log p(X_t = at, Y_t = y), from the weighted points x at time t - 1."""
    result = np.zeros(len(at))
    if is_observed(y):
        result = per_particle(model.observation(t, at).logpdf(y), len(at))
    law = model.transition(t, x)
    for i in range(len(at)):
        result[i] += exponentiate(log_w + law.logpdf(at[i])).log_total
    return result


def grids(
    runner: Runner,
    model: Model,
    start: Any,
    time: int,
    observations: Floats,
    points: int,
    cut: float,
) -> Iterator[Grid]:
    """The filter at `time`, where it is the law or the Grid `start`, and after each observation."""
    rng = stream(0, "grid")
    if isinstance(start, Grid):
        grid = start
    elif hasattr(start, "logpdf"):
        grid = _lay(start.logpdf, start.sample(rng, points), points, cut)
    else:
        raise GridError("the initial law has no logpdf")
    yield grid
    for t, y in enumerate(observations, time + 1):
        parents = rng.choice(grid.x, points, p=np.exp(grid.log_weights))
        parents = np.concatenate([parents, grid.x[grid.log_weights > -cut]])
        draws = model.transition(t, parents).sample(rng, len(parents))
        log_density = partial(runner, _log_joint, model, t, grid.x, grid.log_weights, y)
        grid = _lay(log_density, draws, points, cut)
        yield grid


def _lay(log_density: Callable[[Floats], Floats], draws: Floats, points: int, cut: float) -> Grid:
    """A grid for an unnormalised density, searched for from the range of `draws`."""
    low, high = float(draws.min()), float(draws.max())
    is_discrete = bool((draws == np.round(draws)).all())
    if low == high and np.isnan(log_density(np.array([low]))).all():
        return Grid(np.array([low]), np.zeros(1), 0.0, True)
    quartiles = np.quantile(draws, [0.25, 0.5, 0.75])
    centre, scale = quartiles[1], quartiles[2] - quartiles[0]
    low, high = low - 2 * scale - 1e-9, high + 2 * scale + 1e-9

    def evaluate(count: int) -> tuple[Floats, Floats, Floats]:
        if is_discrete:
            if high - low > 4 * points:
                raise GridError("the state takes too many values")
            x = np.arange(np.floor(low), np.ceil(high) + 1)
            return x, log_density(x), np.zeros(len(x))
        # Even near the centre, and ever wider far from it, for the sake of heavy tails.
        reach = max(6 * scale, 1e-6 * (high - low))
        left, right = np.arcsinh((np.array([low, high]) - centre) / reach)
        u, spacing = np.linspace(left, right, count, retstep=True)
        x = centre + reach * np.sinh(u)
        return x, log_density(x), np.log(reach * np.cosh(u) * spacing)

    for _ in range(80):
        x, values, log_cells = evaluate(points // 3)
        log_mass = np.where(np.isnan(values), -np.inf, values + log_cells)
        # A polynomial tail would take the cut out to where no grid can follow.
        cuts = np.where(np.abs(x - centre) < 10 * cut * (scale + is_discrete), cut, _LEAST_CUT)
        held = _may_hold_mass(log_mass, cuts)
        first, last = np.flatnonzero(held)[[0, -1]]
        if first == 0 or last == len(x) - 1:
            width = x[-1] - x[0]
            low, high = x[0] - width * (first == 0), x[-1] + width * (last == len(x) - 1)
            continue
        low, high = x[first - 1], x[last + 1]
        if is_discrete:
            break
        if np.isfinite(mass := exponentiate(log_mass).relative).all():
            middle = x[np.searchsorted(mass.cumsum(), mass.sum() * np.array([0.1, 0.5, 0.9]))]
            centre, scale = middle[1], max(middle[2] - middle[0], np.diff(x).min())
        if last - first > len(x) // 5:
            break
    else:
        raise GridError("its range cannot be bounded")
    x, values, log_cells = evaluate(points)
    # Outside the state's support a model's densities may well be NaN.
    log_mass = np.where(np.isnan(values), -np.inf, values + log_cells)
    log_total = exponentiate(log_mass).log_total
    if not np.isfinite(log_total):
        raise GridError("an observation has density zero")
    inside = log_mass > -np.inf
    return Grid(
        x[inside], log_mass[inside] - log_total, log_total, is_discrete or int(inside.sum()) < 8
    )


def _may_hold_mass(log_mass: Floats, cuts: Floats) -> np.ndarray:
    """A peak narrower than the spacing can rise above its nearest point by the drop beside it."""
    inner, left, right = log_mass[1:-1], log_mass[:-2], log_mass[2:]
    lower = np.minimum(left, right)
    is_peak = (inner >= np.maximum(left, right)) & np.isfinite(lower)
    bound = log_mass.copy()
    bound[1:-1] += np.where(is_peak, inner - lower, 0)
    return bound >= log_mass.max() - cuts


def converged(compute: Callable[[int, float], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Refine until two levels agree. `compute(points, cut)` gives values and their scales.

    Returns the finer values, and their distance from the coarser as a bound on their error.
    """
    with np.errstate(all="ignore"):
        previous, _ = compute(*LEVELS[0])
        for level in LEVELS[1:]:
            values, scales = compute(*level)
            error, previous = np.abs(values - previous), values
            if (error <= TOLERANCE * scales + 1e-12).all():
                break
    if not (error <= WORST_TOLERANCE * scales + 1e-12).all():
        raise GridError(f"grids of up to {LEVELS[-1][0]:,} points do not agree")
    return values, error
