"""Ranking variants by their error at equal N, and by their error for a CPU second."""

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr

from smcstudy.analysis.advice import moment_curves
from smcstudy.analysis.errors import ErrorAnalysis
from smcstudy.analysis.grouping import done, quiet
from smcstudy.analysis.power_law import half_width
from smcstudy.arrays import Floats
from smcstudy.errors import InputError


class Standing(NamedTuple):
    ratio: float  # to the best
    low: float
    high: float
    rank: int  # one more than the number that are clearly better
    tied_with: list[str]


def rank(log_losses: dict[str, Floats], replicates: int) -> dict[str, Standing]:
    """Best first. Each array holds a log loss, followed by its bootstrap resamples."""
    order = sorted(log_losses, key=lambda name: np.nan_to_num(log_losses[name][0], nan=np.inf))

    def gap(a: str, b: str) -> tuple[float, float]:
        difference = log_losses[a] - log_losses[b]
        return difference[0], float(half_width(difference[1:], replicates))

    standings = {}
    for name in order:
        gaps = {other: gap(name, other) for other in order if other != name}
        size, reach = gap(name, order[0])
        standings[name] = Standing(
            np.exp(size),
            np.exp(size - reach),
            np.exp(size + reach),
            1 + sum(size > reach for size, reach in gaps.values()),
            [other for other, (size, reach) in gaps.items() if not abs(size) > reach],
        )
    return standings


class Comparison:
    @quiet
    def __init__(self, analyses: dict[str, ErrorAnalysis]) -> None:
        self.errors = {name: analysis.curve("headline_l2") for name, analysis in analyses.items()}
        self.costs = {name: moment_curves(a, "cpu_seconds")[0] for name, a in analyses.items()}
        shared = set.intersection(*(set(analysis.n.tolist()) for analysis in analyses.values()))
        # With no N in common, each is taken at its own largest, and only efficiency compares.
        self.n = max(shared, default=None)
        errors, losses = {}, {}
        for name, analysis in analyses.items():
            k = analysis.n.tolist().index(self.n or analysis.n[-1])
            error, cost = (
                np.log([c.values[k], *c.resamples[:, k]])
                for c in (self.errors[name], self.costs[name])
            )
            errors[name], losses[name] = error, 2 * error + cost
        replicates = min(analysis.replicates for analysis in analyses.values())
        self.by_error = rank(errors, replicates) if self.n else {}
        self.by_efficiency = {
            name: s._replace(ratio=1 / s.ratio, low=1 / s.high, high=1 / s.low)
            for name, s in rank(losses, replicates).items()
        }


def compare(sweep: xr.Dataset) -> xr.Dataset:
    """Rank the jobs of a sweep, or the variants of a study, at the largest N that they share.

    `error_ratio` is the headline L2 error over the best one's. `efficiency` is 1 / (error² × CPU
    time) over the best one's. Jobs share a rank where their 95% intervals cannot order them.
    """
    keys = [str(dim) for dim in sweep["status"].dims if dim not in ("n_particles", "replicate")]
    jobs = {
        ", ".join(map(str, values)): sweep.sel(dict(zip(keys, values, strict=True)), drop=True)
        for values in itertools.product(*(sweep[key].values.tolist() for key in keys))
    }
    analyses = {name: ErrorAnalysis(job) for name, job in jobs.items() if done(job).any()}
    if len(analyses) < 2:
        raise InputError(
            "A comparison needs two or more jobs or variants with finished replicates."
        )
    comparison = Comparison(analyses)
    table = xr.Dataset(coords={"job": list(analyses)}, attrs={"n_particles": comparison.n or 0})
    for name, standings in (
        ("error_ratio", comparison.by_error),
        ("efficiency", comparison.by_efficiency),
    ):
        for suffix, field in (("", "ratio"), ("_low", "low"), ("_high", "high"), ("_rank", "rank")):
            values = [getattr(standings[job], field) if standings else np.nan for job in analyses]
            table[name + suffix] = "job", values
    return table
