"""Means over replicates and their bootstrap, in memory that does not grow with the replicates.

Replicates are dealt into a few hundred groups as they are read, and the bootstrap resamples groups.
"""

import functools
import json
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from smcstudy.arrays import Floats
from smcstudy.errors import InputError
from smcstudy.layout import SIZE_KEYS, Status

GROUPS, RESAMPLES = 250, 400
_BLOCK_VALUES, _SLAB_VALUES = 2**17, 2**22
# A group that holds nearly all of a sum counts as one rare event, known to within a few times.
_LEAST_LEFT = 0.25


class Grouped(NamedTuple):
    counts: Floats  # (groups,), none of them zero
    sums: Floats  # (groups, ...)

    @property
    def replicates(self) -> int:
        return int(self.counts.sum())

    def mean(self) -> Floats:
        return self.sums.sum(axis=0) / self.counts.sum()

    def resampled_means(self, seed: int) -> Floats:
        """One seed picks the same replicates each time, which pairs studies that share streams."""
        picks = bootstrap_counts(len(self.counts), seed)
        means = picks @ self.sums.reshape(len(self.counts), -1) / (picks @ self.counts)[:, None]
        return means.reshape(RESAMPLES, *self.sums.shape[1:])

    def log_means(self, seed: int) -> Floats:
        """The logarithm of a positive mean, followed by its resamples.

        What is resampled is each group's jackknife effect on that logarithm. Resampling the sums
        themselves gives intervals that are too short for the heavy tails of fourth powers.
        """
        sums, mean = self.sums.reshape(len(self.counts), -1), self.mean().ravel()
        without = (sums.sum(axis=0) - sums) / (self.replicates - self.counts)[:, None]
        effects = np.nan_to_num(-np.log(np.maximum(without / mean, _LEAST_LEFT)))
        shifts = (bootstrap_counts(len(sums), seed) - 1) @ effects
        return (np.log(mean) + np.vstack([0 * mean, shifts])).reshape(-1, *self.sums.shape[1:])


@functools.lru_cache(maxsize=64)
def bootstrap_counts(size: int, seed: int = 0) -> Floats:
    """How often each of `size` items occurs in each resample."""
    return np.random.default_rng(seed).multinomial(size, np.full(size, 1 / size), RESAMPLES) * 1.0


def normal_draws(seed: int) -> Floats:
    """0 and then a draw for each resample, with which to add an error that resampling misses."""
    draws = np.random.default_rng([seed, 1]).standard_normal(RESAMPLES)
    return np.append(0.0, (draws - draws.mean()) / draws.std())


def resampled_mean(values: Floats, seed: int = 0) -> Floats:
    """The mean of one value for each replicate, followed by its resamples."""
    groups = np.arange(len(values)) % GROUPS
    sums = Grouped(np.bincount(groups) * 1.0, np.bincount(groups, values))
    return np.append(sums.mean(), sums.resampled_means(seed))


def differences(study: xr.Dataset) -> Callable[[Floats, Floats], Floats]:
    """estimate - reference, which for an angle is taken the short way round."""
    if "angles" not in study.attrs or "component" not in study.coords:
        return np.subtract
    turn = 2 * np.pi * np.isin(study["component"].values, json.loads(study.attrs["angles"]))
    return lambda a, b: a - b - turn * np.rint((a - b) / (2 * np.pi))


def done(study: xr.Dataset) -> xr.DataArray:
    return study["status"] == int(Status.DONE)


def grouped(cell: xr.Dataset, names: list[str], features: Callable[..., Floats]) -> Grouped:
    """Sums of features(*variables) over the finished replicates of one cell, read in blocks."""
    finished = done(cell).values
    arrays = [cell[name].variable for name in names]
    width = max(array.size // len(finished) for array in arrays)
    rows, rank = max(1, _BLOCK_VALUES // max(1, width)), np.cumsum(finished) - 1
    groups, sums = min(GROUPS, int(finished.sum())), np.zeros(1)
    for first in range(0, len(finished), rows):
        block = slice(first, first + rows)
        if (keep := finished[block]).any():
            values = features(*(_rows(array, block, keep) for array in arrays))
            members = rank[block][keep] % groups, np.arange(len(values))
            deal = sparse.csr_array((np.ones(len(values)), members), (groups, len(values)))
            sums = sums + (deal @ values.reshape(len(values), -1)).reshape(
                groups, *values.shape[1:]
            )
    return Grouped(np.bincount(rank[finished] % max(groups, 1)) * 1.0, sums)


def _rows(array: xr.Variable, block: slice, keep: np.ndarray) -> Floats:
    if "replicate" not in array.dims:
        return array.values
    return array.isel(replicate=block).transpose("replicate", ...).values[keep]


def variants(study: xr.Dataset) -> dict[str, xr.Dataset]:
    if "variant" not in study.dims:
        return {"": study}
    names = map(str, study["variant"].values)
    parts = {name: study.sel(variant=name, drop=True) for name in names}
    return {name: without_blanks(part).assign_attrs(variant=name) for name, part in parts.items()}


def without_blanks(part: xr.Dataset) -> xr.Dataset:
    """Leaves out the variables that only other variants have."""
    blank = [
        name
        for name, values in part.data_vars.items()
        if name in json.loads(part.attrs.get("some_variants_lack", "[]")) and values.isnull().all()
    ]
    return part.drop_vars(blank)


def per_variant(analyse: Callable[..., xr.Dataset]) -> Callable[..., xr.Dataset]:
    """Repeat an analysis over a study's variants, and over the swept keys of a sweep."""

    @functools.wraps(analyse)
    def repeated(study: xr.Dataset, *arguments: Any, **keywords: Any) -> xr.Dataset:
        if "status" not in study:
            raise InputError("This is not a study's dataset: it has no `status`. Use open_study.")
        outer = [str(dim) for dim in study["status"].dims if dim not in (*SIZE_KEYS, "replicate")]
        if not outer:
            return analyse(study, *arguments, **keywords)
        parts = [study.isel({outer[0]: i}) for i in range(study.sizes[outer[0]])]
        found = [
            repeated(part.drop_vars(outer[0]), *arguments, **keywords).expand_dims(
                {outer[0]: [part[outer[0]].item()]}
            )
            for part in parts
            if done(part).any()
        ]
        if not found:
            raise InputError("No replicate has finished, so there is nothing to analyse yet.")
        return xr.concat(found, outer[0], join="outer", data_vars="all")

    return repeated


def finished_cells(study: xr.Dataset, needed: list[str]) -> dict[int, xr.Dataset]:
    """By number of particles, those with a finished replicate."""
    if missing := [name for name in ("n_particles", *needed) if name not in study.variables]:
        raise InputError(f"This analysis needs `{missing[0]}`, which this study does not store.")
    counts = np.atleast_1d(study["n_particles"].values).tolist()
    cells = {n: study.sel(n_particles=n) if "n_particles" in study.dims else study for n in counts}
    if not (cells := {n: cell for n, cell in sorted(cells.items()) if done(cell).any()}):
        raise InputError("No replicate has finished, so there is nothing to analyse yet.")
    return cells


def quiet(function: Callable[..., Any]) -> Callable[..., Any]:
    """An error of zero, a single replicate or an empty slice gives NaN, and needs no warning."""

    @functools.wraps(function)
    def quietly(*arguments: Any, **keywords: Any) -> Any:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return function(*arguments, **keywords)

    return quietly


def slabs(cell: xr.Dataset, names: list[str], dim: str) -> Iterator[list[Floats]]:
    """The finished replicates' values, in pieces along `dim` that each take bounded memory."""
    finished, length = done(cell).values, cell.sizes[dim]
    width = max(1, _SLAB_VALUES * length // max(cell[name].size for name in names))
    for first in range(0, length, width):
        piece = {dim: slice(first, first + width)}
        keep = finished[piece[dim]] if dim == "replicate" else finished
        arrays = [cell[name].variable.isel(piece, missing_dims="ignore") for name in names]
        yield [_rows(array, slice(None), keep) for array in arrays]
