"""How often a run's standard errors cover the reference, and how their size compares."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.special import betaincinv, ndtr

from smcstudy.analysis.grouping import differences, finished_cells, grouped, per_variant, quiet
from smcstudy.arrays import Floats

# Each estimator's estimate and standard error, by their names in the store.
ESTIMATORS = {
    "chan_lai": ("estimate", "standard_error"),
    "fixed_lag": ("estimate", "lag_standard_error"),
    "adaptive_lag": ("estimate", "adaptive_standard_error"),
    "gilks_berzuini": ("estimate", "gilks_berzuini_standard_error"),
    "splitting": ("split_estimate", "split_standard_error"),
    "unbiased": ("unbiased_estimate", "unbiased_standard_error"),
}
NOMINAL = {width: float(2 * ndtr(width) - 1) for width in (1, 2)}
# A coverage counts as nominal only if its whole interval lies this near.
NEAR = {1: 0.1, 2: 0.05}


def binomial_interval(successes: Floats, trials: int) -> tuple[Floats, Floats]:
    """Clopper and Pearson's, at 95%."""
    low = betaincinv(successes, trials - successes + 1, 0.025)
    high = betaincinv(successes + 1, trials - successes, 0.975)
    return np.where(successes > 0, low, 0.0), np.where(successes < trials, high, 1.0)


def log_rms_error(cell: xr.Dataset, name: str) -> Floats:
    """At each time and component: the value, followed by its resamples."""
    return grouped(cell, [name, "reference"], lambda a, b: np.square(a - b)).log_means(0) / 2


def _features(
    cell: xr.Dataset, estimate: Floats, standard_error: Floats, reference: Floats
) -> Floats:
    # An estimate that is exact but for rounding counts as covered.
    error = np.abs(differences(cell)(estimate, reference))
    covered = (error <= width * standard_error + 1e-12 * np.abs(reference) for width in NOMINAL)
    is_broken = np.isnan(standard_error)
    return np.stack(
        [*covered, is_broken, np.where(is_broken, 0, standard_error**2), error**2], axis=1
    )


def _one_estimator(cell: xr.Dataset, names: tuple[str, str]) -> xr.Dataset | None:
    sums = grouped(cell, [*names, "reference"], partial(_features, cell))
    runs, (one, two, broken, estimated, actual) = sums.replicates, sums.sums.sum(axis=0)
    if names[0] != "estimate" and (broken == runs).all():
        return None
    found = {"broken_down": broken / runs, "actual_variance": actual / runs}
    found["estimated_variance"] = estimated / (runs - broken)
    for width, successes in zip(NOMINAL, (one, two), strict=True):
        found[f"coverage_{width}"] = successes / runs
        found[f"coverage_{width}_low"], found[f"coverage_{width}_high"] = binomial_interval(
            successes, runs
        )
    return xr.Dataset(
        {name: (("time", "component"), values) for name, values in found.items()}
    ).assign(replicates=runs)


@per_variant
@quiet
def coverage_table(study: xr.Dataset) -> xr.Dataset:
    """How often each single-run standard error covers the reference.

    Parameters
    ----------
    study
        The results of study=coverage.

    Returns
    -------
    xarray.Dataset
        For each estimator, N, time and component: `coverage_1` and `coverage_2` with 95% intervals,
        `estimated_variance` and `actual_variance`. A standard error that has broken down covers
        nothing, and is left out of the estimated variance.

    Examples
    --------
    >>> table = coverage_table(open_study("outputs/coverage"))
    >>> float(table.coverage_2.sel(estimator="chan_lai").mean()) > 0.8
    True
    """
    study, parts = study.transpose(..., "time", "component", missing_dims="ignore"), []
    for n, cell in finished_cells(study, ["standard_error", "reference"]).items():
        tables = {
            name: _one_estimator(cell, pair)
            for name, pair in ESTIMATORS.items()
            if pair[1] in study
        }
        kept = [
            table.expand_dims(estimator=[name])
            for name, table in tables.items()
            if table is not None
        ]
        parts.append(xr.concat(kept, "estimator").expand_dims(n_particles=[n]))
    coords = {dim: study[dim].values for dim in ("time", "component")}
    return xr.concat(parts, "n_particles", join="left").assign_coords(coords)
