"""How soon and how closely the runs of a minimisation study follow their target."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from smcstudy.analysis.grouping import done
from smcstudy.arrays import Floats

# A run has locked on once its error is within this factor of the level at which runs settle, and
# has caught the minimum once its least marginal cost is within this share of the search's.
LOCKED, CAUGHT = 2.0, 0.01


class Tracking(NamedTuple):
    """Rows are runs. What cannot be measured is NaN, and a time that never comes is infinite."""

    errors: Floats  # (runs, T): the distance from the true state, or else from the minimiser
    gaps: Floats  # (runs, T): the least marginal cost, less the search's
    settled_error: Floats  # medians over the later half of the record
    settled_gap: Floats
    lock_time: Floats
    catch_time: Floats


def tracking(cell: xr.Dataset) -> Tracking:
    cell = cell.isel(replicate=done(cell).values)
    unknown = np.full(cell["marginal_cost"].shape, np.nan)
    target = next(
        (cell[name].values for name in ("state", "minimiser") if name in cell), unknown[..., None]
    )
    errors = np.linalg.norm(cell["estimate"].values - target, axis=-1)
    minima = cell["minimum"].values if "minimum" in cell else unknown
    gaps = cell["marginal_cost"].values - minima
    settled_error, settled_gap = (
        np.nanmedian(each[:, each.shape[1] // 2 :], axis=1) for each in (errors, gaps)
    )
    return Tracking(
        errors,
        gaps,
        settled_error,
        settled_gap,
        _first_time(errors, LOCKED * np.median(settled_error)),
        _first_time(gaps, CAUGHT * np.abs(minima)),
    )


def _first_time(values: Floats, limit: Floats) -> Floats:
    is_within = values <= limit
    times = np.where(is_within.any(axis=1), is_within.argmax(axis=1) + 1.0, np.inf)
    return np.where(np.isnan(values).all(axis=1), np.nan, times)
