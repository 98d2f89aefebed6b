"""The filter by quadrature, for a scalar state. Each time gets a grid where its mass lies."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from smcstudy.arrays import Floats, Values
from smcstudy.compiler.jit import generic
from smcstudy.kernels.clouds import is_observed, per_particle
from smcstudy.kernels.draws import stream
from smcstudy.kernels.weights import exponentiate
from smcstudy.modelling.protocols import Model
from smcstudy.modelling.runner import Runner
from smcstudy.references.support import GridError, LogDensity, find_pieces

# (points, how far below its peak the log density is cut off). Finer grids also reach further,
# so that two that agree vouch for the range as well as the resolution.
LEVELS = [(round(160 * 1.5**k), 30.0 * 1.3**k) for k in range(9)]
TOLERANCE, WORST_TOLERANCE = 1e-5, 3e-3
# From the transition, for each point of a grid, to show where to search.
_DRAWS = 30


class Grid(NamedTuple):
    x: Floats
    log_weights: Floats  # normalised
    log_evidence: float
    is_discrete: bool
    pieces: np.ndarray  # which stretch of the line each point belongs to

    def mean_above(self, values: Floats, edge: float) -> float:
        """E[values; x > edge] for smooth values, which a sum would get right only to one cell."""
        terms, above = (
            np.exp(self.log_weights) * values,
            int(np.searchsorted(self.x, edge, "right")),
        )
        if self.is_discrete or above in (0, len(self.x)):
            return terms[above:].sum()
        is_cut = self.pieces == self.pieces[above]
        if not is_cut[above - 1] or is_cut.sum() < 8:
            return terms[above:].sum()
        nodes = np.arange(is_cut.sum())
        start = make_interp_spline(self.x[is_cut], nodes, k=7)(edge)
        part = make_interp_spline(nodes, terms[is_cut], k=7).integrate(start, nodes[-1])
        return float(part) + terms[self.pieces > self.pieces[above]].sum()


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
        grid = _lay(start.logpdf, start.sample(rng, _DRAWS * points), points, cut)
    else:
        raise GridError("the initial law has no logpdf")
    yield grid
    for t, y in enumerate(observations, time + 1):
        copies = np.ceil(_DRAWS * points * np.exp(grid.log_weights)) * (grid.log_weights > -cut)
        parents = np.repeat(grid.x, copies.astype(int))
        draws = model.transition(t, parents).sample(rng, len(parents))
        log_density = partial(runner, _log_joint, model, t, grid.x, grid.log_weights, y)
        grid = _lay(log_density, draws, points, cut)
        yield grid


def _lay(log_density: LogDensity, draws: Floats, points: int, cut: float) -> Grid:
    """A grid for an unnormalised density, searched for from `draws` outwards."""
    if not np.isfinite(draws).all():
        raise GridError("the state is not finite")
    if draws.min() == draws.max() and np.isnan(log_density(draws[:1].copy())).all():
        return Grid(draws[:1].copy(), np.zeros(1), 0.0, True, np.zeros(1, int))
    is_discrete = bool((draws == np.round(draws)).all())
    pieces = find_pieces(log_density, draws, points, cut, is_discrete)
    if not is_discrete:
        nodes = [piece.nodes(points if len(pieces) == 1 else 2 * points // 3) for piece in pieces]
    elif sum(piece.high - piece.low for piece in pieces) > 4 * points:
        raise GridError("the state takes too many values")
    else:
        nodes = [(x := np.arange(piece.low, piece.high + 1), 0 * x) for piece in pieces]
    x, log_cells = np.hstack(nodes)
    labels = np.repeat(np.arange(len(nodes)), [len(each) for each, _ in nodes])
    log_mass = np.nan_to_num(log_density(x) + log_cells, nan=-np.inf, neginf=-np.inf)
    log_total = exponentiate(log_mass).log_total
    if not np.isfinite(log_total):
        raise GridError("an observation has density zero")
    inside = log_mass > -np.inf
    return Grid(x[inside], log_mass[inside] - log_total, log_total, is_discrete, labels[inside])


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
