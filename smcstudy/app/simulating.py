"""Simulated records, for Python callers and for the command line."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from smcstudy.app.python_models import given_data, instance
from smcstudy.errors import InputError
from smcstudy.interrupts import safe_ctrl_c
from smcstudy.modelling.declarations import has_method
from smcstudy.modelling.inspection import Probe
from smcstudy.modelling.runner import Runner
from smcstudy.modelling.simulation import DEFAULT_LENGTH, simulated
from smcstudy.options import Count, Options, Whole, validate
from smcstudy.studies.shared.with_model import timeline_of


class _Arguments(Options):
    length: Count | None
    replicates: Count
    seed: Whole


def simulate(
    model: Any,
    length: int | None = None,
    replicates: int = 1,
    *,
    seed: int = 0,
    time: Any = None,
    start_time: Any = None,
    inputs: Any = None,
    interpolation: str | None = None,
) -> xr.Dataset:
    """Draw records of states and observations from a model.

    Parameters
    ----------
    model
        An instance of your own, a built-in name, or a dictionary like {"name": "ar1", "phi": 0.5}.
    length
        The observations in a record. By default the number of times, or the model's own choice.
    replicates, seed
        How many records, and their seed. Record k is that of replicate k in a study of this seed.
    time, start_time
        The times of the observations, as numbers or dates, and the time of X_0.
    inputs, interpolation
        As for `run_filter`.

    Returns
    -------
    xarray.Dataset
        `state` (replicate, time, component) and `observations` (replicate, time, channel).

    Examples
    --------
    >>> simulate("sir", 20, replicates=3).state.sel(component="I").shape
    (3, 20)
    """
    given = validate(_Arguments, {"length": length, "replicates": replicates, "seed": seed}, "")
    data, _ = given_data(None, time, inputs, start_time=start_time, interpolation=interpolation)
    model = instance(model)
    usual = model.record_length() if has_method(model, "record_length") else DEFAULT_LENGTH
    runner = Runner(model, timeline=timeline_of(data, given.length, usual))
    return records(runner, given.replicates, given.seed)


@safe_ctrl_c()
def records(runner: Runner, count: int, seed: int, channels: list[str] | None = None) -> xr.Dataset:
    probe, timeline = Probe(runner.model), runner.timeline
    drawn = [simulated(runner, probe, timeline.length, seed, number) for number in range(count)]
    states, observations = map(np.array, zip(*drawn, strict=True))
    coords = {
        "replicate": np.arange(count),
        "time": np.arange(1, timeline.length + 1),
        "component": probe.labels(states.shape[-1]),
        "channel": np.array(channels)
        if channels and len(channels) == observations.shape[-1]
        else np.arange(observations.shape[-1]),
    }
    found = xr.Dataset(
        {
            "state": (("replicate", "time", "component"), states),
            "observations": (("replicate", "time", "channel"), observations),
        },
        coords,
        {"model": runner.name, "seed": seed},
    )
    return found if timeline.times is None else found.assign_coords(clock=("time", timeline.times))


def write_records(found: xr.Dataset, path: Path) -> None:
    """NetCDF, or a CSV file that data.path reads back if it holds one record."""
    if path.exists():
        raise InputError(f"{path} already exists, and has been left as it is. Name a new file.")
    if path.suffix not in (".csv", ".nc"):
        raise InputError(f"--simulate writes a .csv or an .nc file, and {path} is neither.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".nc":
            found.to_netcdf(path, engine="h5netcdf")
            return
        columns = {"time": found["clock"]} if "clock" in found.coords else {}
        for name, dim, prefix in ("observations", "channel", "y"), ("state", "component", "x"):
            for label in found[dim].values.tolist():
                numbered = prefix if found.sizes[dim] == 1 else f"{prefix}{label}"
                columns[label if isinstance(label, str) else numbered] = found[name].sel(
                    {dim: label}, drop=True
                )
        table = xr.Dataset({k: v for k, v in columns.items() if k != "time"}).drop_vars(
            "clock", errors="ignore"
        )
        table = table.assign_coords(time=columns["time"].values) if "time" in columns else table
        frame = table.to_dataframe(["replicate", "time"]).reset_index()
        frame.drop(columns=["replicate"] * (found.sizes["replicate"] == 1)).to_csv(
            path, index=False
        )
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
