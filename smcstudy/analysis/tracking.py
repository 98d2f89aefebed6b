"""How soon and how closely the runs of a minimisation study follow their target."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from smcstudy.analysis.grouping import slabs
from smcstudy.arrays import Floats

# A run has locked on once its error is within this factor of the level at which runs settle, and
# has caught the minimum once its least marginal cost is within this share of the search's.
LOCKED, CAUGHT = 2.0, 0.01


class Tracking(NamedTuple):
    """A value for each run. What cannot be measured is NaN, and a time that never comes is inf."""

    settled_error: Floats  # medians over the later half of the record
    settled_gap: Floats
    lock_time: Floats
    catch_time: Floats


def _errors(cell: xr.Dataset, dim: str) -> Iterator[Floats]:
    """(runs, times) in pieces along `dim`: the distance from the true state, or the minimiser."""
    targets = [name for name in ("state", "minimiser") if name in cell][:1]
    for estimate, *target in slabs(cell, ["estimate", *targets], dim):
        yield np.linalg.norm(estimate - (target[0] if target else np.nan), axis=-1)


def _settled(values: Floats) -> Floats:
    return np.nanmedian(values[:, values.shape[1] // 2 :], axis=1)


def error_quartiles(cell: xr.Dataset) -> Floats:
    """Over the runs, at each time."""
    return np.hstack([np.quantile(e, [0.25, 0.5, 0.75], axis=0) for e in _errors(cell, "time")])


def tracking(cell: xr.Dataset) -> Tracking:
    settled_error = np.concatenate([_settled(errors) for errors in _errors(cell, "replicate")])
    limit = LOCKED * np.median(settled_error)
    lock_time = np.concatenate([_first_time(e, limit) for e in _errors(cell, "replicate")])
    by_cost = []
    for costs, *found in slabs(
        cell, [n for n in ("marginal_cost", "minimum") if n in cell], "replicate"
    ):
        minima = found[0] if found else np.nan
        gaps = costs - minima
        by_cost.append([_settled(gaps), _first_time(gaps, CAUGHT * np.abs(minima))])
    settled_gap, catch_time = np.concatenate(by_cost, axis=1)
    return Tracking(settled_error, settled_gap, lock_time, catch_time)


def _first_time(values: Floats, limit: Floats | float) -> Floats:
    is_within = values <= limit
    times = np.where(is_within.any(axis=1), is_within.argmax(axis=1) + 1.0, np.inf)
    return np.where(np.isnan(values).all(axis=1), np.nan, times)
