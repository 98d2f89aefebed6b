"""The error of a study's estimates against its reference, and the rate at which it falls."""

from functools import cached_property

import numpy as np
import xarray as xr

from smcstudy.analysis.grouping import differences, finished_cells, grouped, per_variant, quiet
from smcstudy.analysis.over_time import SHORTFALL_SHARES, OverTime
from smcstudy.analysis.power_law import Curve, PowerLaw, fit_power_law, half_width, slope_weights
from smcstudy.arrays import Floats

NORMS = {"l2": 2, "l4": 4}
ERRORS = ("pooled_l2", "headline_l2", "worst_l2", "pooled_l4", "headline_l4")
THEORY = -0.5
# The reference of a twin experiment, from which not even the exact filter has no error.
TRUE_STATE = "the simulated state"
# A figure rests on a few runs if this many, and at most a twentieth of all, hold half of it.
_FEW = 5


def _by_time_and_component(study: xr.Dataset) -> xr.Dataset:
    """The estimate of study=file has no time, and may have any name and any axes."""
    if (name := study.attrs.get("analysed")) in study and "time" not in study.dims:
        axes = [dim for dim in study[name].dims if dim not in ("n_particles", "replicate")]
        for key, source in {"estimate": name, "reference": "reference"}.items():
            if source in study:
                values = study[source].variable
                values = (
                    values.stack(flat=axes) if axes else values.set_dims([*values.dims, "flat"])
                )
                flat = xr.DataArray(values).rename(flat="entry").expand_dims(time=[1])
                study = study.assign({key: flat})
        if name != "estimate":
            study = study.drop_vars([name])
        study = study.drop_vars("component", errors="ignore").rename(entry="component")
        study = study.assign_coords(component=np.arange(study.sizes["component"]))
    return study.transpose(..., "time", "component", missing_dims="ignore")


def _about_its_mean(cell: xr.Dataset) -> xr.Dataset:
    mean = grouped(cell, ["estimate"], lambda values: values).mean()
    return cell.assign(reference=(("time", "component"), mean))


class ErrorAnalysis:
    """One pass over the store, from which the tables, the rates and the advice all follow."""

    over_time: OverTime

    @quiet
    def __init__(self, study: xr.Dataset) -> None:
        self.has_truth = "reference" in study or "analysed" not in study.attrs
        self.study = study = _by_time_and_component(study)
        self.cells = finished_cells(
            study, ["estimate", "reference"] if self.has_truth else ["estimate"]
        )
        if not self.has_truth:
            self.cells = {n: _about_its_mean(cell) for n, cell in self.cells.items()}
        self.n = np.array(list(self.cells))
        self.theory = float(study.attrs.get("theory_slope", THEORY))
        # The largest N comes first, as it decides which times count.
        self.rows = [self._measure(n) for n in self.n[::-1]][::-1]
        self.replicates = int(min(row["replicates"] for row in self.rows))

    def _measure(self, n: int) -> dict[str, Floats]:
        def powers(estimate: Floats, reference: Floats) -> Floats:
            error = differences(self.study)(estimate, reference)
            square = error * error
            return np.stack([error, square, square * square, np.square(square * square)], axis=1)

        sums = grouped(self.cells[n], ["estimate", "reference"], powers)
        count = sums.replicates
        if not self.has_truth:
            # Deviations from the runs' own mean are too small by this factor.
            factors = (1 - 1 / np.float64(count)) ** -np.array([0.5, 1, 2, 4])
            sums = sums._replace(sums=sums.sums * factors[:, None, None])
        m1, m2, m4, m8 = sums.mean()
        root = np.sqrt(count - 1.0) if count > 1 else np.nan
        variance = np.maximum(m2 - m1 * m1, 0) * (1 if self.has_truth else 1 - 1 / count)
        row = {
            "replicates": np.array(count),
            "mean": m1 + self.cells[n]["reference"].values,
            "bias": m1 if self.has_truth else np.nan * m1,
            "bias_se": np.sqrt(variance) / root,
            "spread": np.sqrt(variance * count) / root,
            "l2": np.sqrt(m2),
            "l2_se": np.sqrt(np.maximum(m4 - m2 * m2, 0) / m2) / (2 * root),
            "l4": m4**0.25,
            "l4_se": np.sqrt(np.maximum(m8 - m4 * m4, 0)) / (4 * m4**0.75 * root),
        }
        if n == self.n[-1]:
            reference = self.cells[n]["reference"].values
            self.over_time = OverTime.judging(row["l2"], np.sqrt(variance), reference)
        for k, (norm, power) in enumerate(NORMS.items(), 1):
            moments = sums._replace(sums=sums.sums[:, k])
            log_errors = moments.log_means(n) / power
            row[f"{norm}_log_reach"] = half_width(log_errors[1:], count)
            for summary, values in self.over_time.resampled(moments, log_errors, power, n).items():
                row[f"{summary}_{norm}"] = values
            for summary, runs in self.over_time.ruling_runs(moments).items():
                is_few = runs <= min(_FEW, count / 20) and row[f"{summary}_{norm}"][0] > 0
                row[f"{summary}_{norm}_few_runs"] = np.array(is_few)
        return row

    def stacked(self, name: str) -> Floats:
        return np.array([row[name] for row in self.rows])

    def curve(self, name: str) -> Curve:
        """`name` is a summary and a norm, such as pooled_l2."""
        values, (summary, norm) = self.stacked(name).T, name.split("_")
        shortfall = SHORTFALL_SHARES[summary] * self.stacked(f"shortfall_{norm}")
        return Curve(self.n, values[0], values[1:], self.replicates, shortfall)

    @cached_property
    @quiet
    def fits(self) -> dict[str, PowerLaw]:
        fits = {name: fit_power_law(self.curve(name), self.theory) for name in ERRORS}
        if self.study.attrs.get("reference") == TRUE_STATE:
            return {name: fit._replace(verdict="levels off") for name, fit in fits.items()}
        return fits

    @quiet
    def moments(self, name: str) -> tuple[Curve, Curve]:
        """The mean and the standard deviation of a variable with one value for each replicate."""
        means, sds = [], []
        for n, cell in self.cells.items():
            values = grouped(cell, [name], lambda v: v)
            count, centre = np.float64(values.replicates), values.mean()
            squares = grouped(cell, [name], lambda v, c=centre: np.square(v - c))
            log_sd = (squares.log_means(n) - np.log1p(-1 / count)) / 2
            # A small sample hides its tails, so the sd is taken as no surer than a normal one's.
            widening = np.fmax(1, (2 * count - 2) ** -0.5 / (log_sd[1:].std() or np.nan))
            means.append(np.append(centre, values.resampled_means(n)))
            sds.append(np.exp(log_sd[0] + np.nan_to_num(widening * (log_sd - log_sd[0]))))
        mean, sd = (Curve(self.n, v[0], v[1:], self.replicates) for v in np.array([means, sds]).mT)
        return mean, sd

    @cached_property
    def cost(self) -> Curve:
        """The CPU seconds of a run."""
        return self.moments("cpu_seconds")[0]

    @quiet
    def predicted(self, summary: str) -> float:
        """The limit of √N times an L2 error, or NaN where it is not known."""
        if "asymptotic_sd" not in self.study:
            return np.nan
        return float(self.over_time.of(summary, self.study["asymptotic_sd"].values))

    @cached_property
    def wrong_in_every_run(self) -> np.ndarray:
        """(time, component): where the bias at the largest N dwarfs the spread, and is large."""
        row = self.rows[-1]
        noise = np.fmax(row["spread"], self.study.get("reference_error", np.zeros(1)))
        usual = np.median(row["spread"], axis=0)
        is_off = np.abs(row["bias"]) > 3 * np.maximum(np.asarray(noise), usual)
        return is_off & self.over_time.typical & (row["replicates"] >= 10)

    @quiet
    def time_slopes(self, norm: str) -> tuple[Floats, Floats]:
        """The slope at each time and component, and its interval's half-width."""
        first = self.fits[f"headline_{norm}"].first
        weights = slope_weights(self.n[first:])[:, None, None]
        slopes = (weights * np.log(self.stacked(norm)[first:])).sum(axis=0)
        return slopes, np.sqrt(
            np.square(weights * self.stacked(f"{norm}_log_reach")[first:]).sum(axis=0)
        )


@per_variant
@quiet
def error_table(study: xr.Dataset) -> xr.Dataset:
    """The errors of a study at each N, with their Monte Carlo uncertainty.

    Parameters
    ----------
    study
        What `run_study`, `open_study` or `open_sweep` gives, or a part of it.

    Returns
    -------
    xarray.Dataset
        `bias`, `spread`, `l2` and `l4` at each N, time and component, with standard errors (`_se`).
        Over time, `pooled_l2` is the root mean square of the errors, `headline_l2` their median and
        `worst_l2` the largest; `pooled_l4` and `headline_l4` are alike. Each of those has `_se`, a
        95% interval from `_low` to `_high`, and `_few_runs`, true where a few runs rule it.

    Examples
    --------
    >>> error_table(open_study("outputs/small")).pooled_l2.dims
    ('n_particles',)
    """
    analysis, dims = ErrorAnalysis(study), ("n_particles", "time", "component")
    table = xr.Dataset(
        coords={"n_particles": analysis.n, **{dim: analysis.study[dim].values for dim in dims[1:]}}
    )
    for name in ("bias", "bias_se", "spread", "l2", "l2_se", "l4", "l4_se"):
        table[name] = dims, analysis.stacked(name)
    for name in analysis.fits:
        curve = analysis.curve(name)
        table[name] = "n_particles", curve.values
        table[f"{name}_se"] = "n_particles", curve.resamples.std(axis=0, ddof=1)
        table[f"{name}_low"], table[f"{name}_high"] = (("n_particles", v) for v in curve.interval())
        table[f"{name}_few_runs"] = "n_particles", analysis.stacked(f"{name}_few_runs")
    return table.assign(replicates=("n_particles", analysis.stacked("replicates")))


@per_variant
def fit_rate(study: xr.Dataset) -> xr.Dataset:
    """The slope of log error against log N, and whether it is the theory's.

    Parameters
    ----------
    study
        What `run_study`, `open_study` or `open_sweep` gives, or a part of it.

    Returns
    -------
    xarray.Dataset
        For each norm, `slope`, `low`, `high` and `verdict` at the typical (median) time. The same
        names after `pooled_` are for the error pooled over time, and after `worst_` for the L2
        error at the worst time. `time_slope` is the slope at each time and component.

    Examples
    --------
    >>> fit_rate(open_study("outputs/small")).pooled_verdict.sel(norm="l2").item()
    'consistent'
    """
    analysis, parts = ErrorAnalysis(study), []
    for norm in NORMS:
        slopes, reach = analysis.time_slopes(norm)
        by_time = {"time_slope": slopes, "time_low": slopes - reach, "time_high": slopes + reach}
        part = xr.Dataset(
            analysis.fits[f"headline_{norm}"].summary(analysis.n)
            | _prefixed("pooled", analysis.fits[f"pooled_{norm}"].summary(analysis.n))
            | {name: (("time", "component"), values) for name, values in by_time.items()}
        )
        parts.append(part.expand_dims(norm=[norm]))
    table = xr.concat(parts, "norm").assign(
        _prefixed("worst", analysis.fits["worst_l2"].summary(analysis.n))
    )
    return table.assign_coords({dim: analysis.study[dim].values for dim in ("time", "component")})


def _prefixed(prefix: str, values: dict[str, object]) -> dict[str, object]:
    return {f"{prefix}_{key}": value for key, value in values.items()}
