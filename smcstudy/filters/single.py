"""One run of a filter, for notebooks."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from smcstudy.errors import InputError
from smcstudy.filters.options import filter_options
from smcstudy.filters.run import filter_record
from smcstudy.filters.targets import target_for
from smcstudy.kernels.draws import stream
from smcstudy.models.dependencies import is_named_tuple
from smcstudy.models.inspection import Probe
from smcstudy.models.loading import ModelSource, with_parameters
from smcstudy.models.runner import Runner
from smcstudy.options import Count, Options, Whole, validate


class _Arguments(Options):
    n_particles: Count
    seed: Whole


def run_filter(
    model: Any,
    observations: ArrayLike,
    n_particles: int = 1000,
    *,
    seed: int = 0,
    filter: str = "bootstrap",
    test_function: str = "identity",
    threshold: float | None = None,
    **options: Any,
) -> xr.Dataset:
    """Filter one record of shape (T,) or (T, channels), with NaN for what is missing.

    `model` is an instance of your own, a built-in model's name, or a dictionary such as
    {"name": "ar1", "phi": 0.5}. `options` are the filter's config keys.
    """
    sizes = validate(_Arguments, {"n_particles": n_particles, "seed": seed}, "")
    runner = Runner(_instance(model))
    probe, chosen = Probe(runner.model), filter_options(filter, options)
    record = probe.shaped(_table(observations))
    method = chosen.method(probe, len(record), [sizes.n_particles])
    target = target_for(probe, test_function, threshold)
    times, rng = np.arange(1, len(record) + 1), stream(sizes.seed, "filter", sizes.n_particles, 0)
    after_resampling = chosen.estimate == "resampled"
    run = runner(
        filter_record,
        runner.model,
        method,
        target,
        after_resampling,
        record,
        times,
        sizes.n_particles,
        rng,
    )
    if notice := runner.notice():
        warnings.warn(notice, stacklevel=2)
    if run.failure_time:
        warnings.warn(f"The filter failed at time {run.failure_time}.", stacklevel=2)
    return xr.Dataset(
        run._asdict()
        | {"estimate": (("time", "component"), run.estimate), "ess": ("time", run.ess)},
        {"time": times, "component": np.arange(run.estimate.shape[1])},
    )


def _instance(model: Any) -> Any:
    if isinstance(model, str | dict):
        return ModelSource.from_config({"name": model} if isinstance(model, str) else model).build()
    if not is_named_tuple(type(model)):
        raise InputError("model must be an instance of a NamedTuple class, a name or a dictionary.")
    return with_parameters(type(model), model._asdict())


def _table(observations: ArrayLike) -> np.ndarray:
    try:
        table: np.ndarray = np.ma.filled(np.ma.asarray(observations, float), np.nan)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim not in (1, 2) or not table.size or np.isinf(table).any():
        raise InputError(
            "observations must be finite numbers or NaN, of shape (T,) or (T, channels)."
        )
    return table.reshape(len(table), -1)
