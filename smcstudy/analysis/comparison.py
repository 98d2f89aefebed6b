"""Ranking variants by their error at equal N, and by their error for a CPU second."""

import itertools
import json
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from smcstudy.analysis.errors import ErrorAnalysis
from smcstudy.analysis.grouping import done, normal_draws, quiet, resampled_mean
from smcstudy.analysis.power_law import half_width
from smcstudy.arrays import Floats
from smcstudy.errors import InputError

# The standard deviation of a job's log cost that its timings do not show: with jobs timed side by
# side, from where their code and arrays lie in memory; and otherwise from the machine's drift.
_LAYOUT, _DRIFT = 0.01, 0.15


class Standing(NamedTuple):
    ratio: float  # to the best
    low: float
    high: float
    rank: int  # one more than the number that are clearly better
    tied_with: list[str]


def rank(log_losses: dict[str, Floats], replicates: int) -> dict[str, Standing]:
    """Best first. Each array holds a log loss, followed by its bootstrap resamples.

    Ranks allow for the number of pairs, so that equals share one 95% of the time.
    """
    order = sorted(log_losses, key=lambda name: np.nan_to_num(log_losses[name][0], nan=np.inf))
    pairs = max(1, len(order) * (len(order) - 1) // 2)

    def gap(a: str, b: str, comparisons: int) -> tuple[float, float]:
        difference = log_losses[a] - log_losses[b]
        return difference[0], float(half_width(difference[1:], replicates, comparisons))

    standings = {}
    for name in order:
        gaps = {other: gap(name, other, pairs) for other in order if other != name}
        size, reach = gap(name, order[0], 1)
        standings[name] = Standing(
            np.exp(size),
            np.exp(size - reach),
            np.exp(size + reach),
            1 + sum(size > reach for size, reach in gaps.values()),
            [other for other, (size, reach) in gaps.items() if not abs(size) > reach],
        )
    return standings


def _timed_side_by_side(study: xr.Dataset, n: int) -> Floats | None:
    def label(key: str) -> object:
        value = study.coords.get(key)
        return study.attrs.get(key) if value is None else value.item()

    for each in json.loads(study.attrs.get("timings", "[]")):
        is_own = all(label(key) in (value, str(value)) for key, value in each["labels"].items())
        if is_own and each["n_particles"] == n and len(each["seconds"]) > 2:
            return np.array(each["seconds"])
    return None


class Comparison:
    """`by_error` and `by_efficiency` hold standings for each of two summaries over time."""

    @quiet
    def __init__(self, analyses: dict[str, ErrorAnalysis]) -> None:
        self.analyses = analyses
        shared = set.intersection(*(set(analysis.n.tolist()) for analysis in analyses.values()))
        # With no N in common, each is taken at its own largest, and only efficiency compares.
        self.n = max(shared, default=None)
        places = {name: a.n.tolist().index(self.n or a.n[-1]) for name, a in analyses.items()}
        replicates = min(analysis.replicates for analysis in analyses.values())
        costs = self._log_costs(places)
        self.by_error, self.by_efficiency = {}, {}
        for summary in ("pooled", "headline"):
            errors = {
                name: np.log(analyses[name].rows[k][f"{summary}_l2"]) for name, k in places.items()
            }
            losses = {name: 2 * errors[name] + costs[name] for name in errors}
            self.by_error[summary] = rank(errors, replicates) if self.n else {}
            self.by_efficiency[summary] = {
                name: s._replace(ratio=1 / s.ratio, low=1 / s.high, high=1 / s.low)
                for name, s in rank(losses, replicates).items()
            }

    def _log_costs(self, places: dict[str, int]) -> dict[str, Floats]:
        jobs = [(name, self.analyses[name], k) for name, k in places.items()]
        timed = [_timed_side_by_side(analysis.study, analysis.n[k]) for _, analysis, k in jobs]
        raced = {analysis.study.attrs.get("timings") for _, analysis, _ in jobs}
        self.is_side_by_side = len(raced) == 1 and all(each is not None for each in timed)
        costs: dict[str, Floats] = {}
        for (name, analysis, k), seconds in zip(jobs, timed, strict=True):
            if self.is_side_by_side and seconds is not None:
                logs, rounds = np.log(resampled_mean(seconds)), len(seconds)
                # There may be far fewer rounds than replicates, which Student's t allows for.
                widening = stdtrit(rounds - 1, 0.995) / 2.576 * np.sqrt(rounds / (rounds - 1))
                logs = logs[0] + widening * (logs - logs[0])
            else:
                logs = np.log([analysis.cost.values[k], *analysis.cost.resamples[:, k]])
            unseen = _LAYOUT if self.is_side_by_side else _DRIFT
            costs[name] = logs + unseen * normal_draws(len(costs))
        return costs


def compare(sweep: xr.Dataset) -> xr.Dataset:
    """Rank the jobs of a sweep, or the variants of a study, at the largest N that they share.

    Parameters
    ----------
    sweep
        What `open_sweep` gives, or a study with variants.

    Returns
    -------
    xarray.Dataset
        `error_ratio` is the L2 error at the typical time over the best job's, and `efficiency` is
        1 / (error² × CPU time) over the best job's. `pooled_error_ratio` and `pooled_efficiency`
        are for the error pooled over time. Each has `_low`, `_high` and `_rank`. Jobs share a rank
        where their intervals cannot order them.

    Examples
    --------
    >>> compare(open_sweep("outputs/sweep")).pooled_error_ratio.idxmin().item()
    'guided'
    """
    keys = [str(dim) for dim in sweep["status"].dims if dim not in ("n_particles", "replicate")]
    jobs = {
        ", ".join(map(str, values)): sweep.sel(dict(zip(keys, values, strict=True)))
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
        ("error_ratio", comparison.by_error["headline"]),
        ("efficiency", comparison.by_efficiency["headline"]),
        ("pooled_error_ratio", comparison.by_error["pooled"]),
        ("pooled_efficiency", comparison.by_efficiency["pooled"]),
    ):
        for suffix, field in (("", "ratio"), ("_low", "low"), ("_high", "high"), ("_rank", "rank")):
            values = [getattr(standings[job], field) if standings else np.nan for job in analyses]
            table[name + suffix] = "job", values
    return table
