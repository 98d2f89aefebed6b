"""The error of a study's estimates against its reference, and the rate at which it falls."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import xarray as xr

from smcstudy.analysis.grouping import finished_cells, grouped, per_variant, quiet
from smcstudy.analysis.power_law import Curve, PowerLaw, fit_power_law, half_width, slope_weights
from smcstudy.arrays import Floats

NORMS = {"l2": 2, "l4": 4}
THEORY = -0.5


class ErrorAnalysis:
    """One pass over the store, from which the tables, the rates and the advice all follow."""

    @quiet
    def __init__(self, study: xr.Dataset) -> None:
        study = study.transpose(..., "time", "component", missing_dims="ignore")
        self.study, self.cells = study, finished_cells(study, ["estimate", "reference"])
        self.n = np.array(list(self.cells))
        self.counted: np.ndarray | None = None
        # The largest N comes first, as it decides which times count.
        self.rows = [self._measure(n) for n in self.n[::-1]][::-1]
        self.replicates = int(min(row["replicates"] for row in self.rows))

    def _measure(self, n: int) -> dict[str, Floats]:
        def powers(estimate: Floats, reference: Floats) -> Floats:
            error = estimate - reference
            square = error * error
            return np.stack([error, square, square * square, np.square(square * square)], axis=1)

        sums = grouped(self.cells[n], ["estimate", "reference"], powers)
        count, (m1, m2, m4, m8) = sums.replicates, sums.mean()
        root = np.sqrt(count - 1.0) if count > 1 else np.nan
        variance = np.maximum(m2 - m1 * m1, 0)
        row = {
            "replicates": np.array(count),
            "bias": m1,
            "bias_se": np.sqrt(variance) / root,
            "spread": np.sqrt(variance * count) / root,
            "l2": np.sqrt(m2),
            "l2_se": np.sqrt(np.maximum(m4 - m2 * m2, 0) / m2) / (2 * root),
            "l4": m4**0.25,
            "l4_se": np.sqrt(np.maximum(m8 - m4 * m4, 0)) / (4 * m4**0.75 * root),
        }
        if self.counted is None:
            # An estimate that never varies, such as a probability of 0, has no rate to measure.
            size = np.abs(self.cells[n]["reference"].values).reshape(-1, *m2.shape).max(axis=0)
            inexact = row["l2"] > 1e-13 * size
            varies = inexact & (variance > 1e-12 * m2)
            self.counted = varies if varies.any() else inexact
        for k, (norm, power) in enumerate(NORMS.items(), 1):
            moments = sums._replace(sums=sums.sums[:, k])
            log_errors = moments.log_means(n) / power
            row[f"{norm}_log_reach"] = half_width(log_errors[1:], count)
            row[f"headline_{norm}"] = self.over_time(np.exp(log_errors))
            pooled = moments._replace(sums=self._by_component(moments.sums, np.mean))
            row[f"pooled_{norm}"] = np.exp(pooled.log_means(n).mean(axis=1) / power)
        return row

    def _by_component(self, values: Floats, average: Callable[..., Floats]) -> Floats:
        assert self.counted is not None
        parts = [
            average(values[..., at, k], axis=-1) for k, at in enumerate(self.counted.T) if at.any()
        ]
        return np.stack(parts or [np.zeros(values.shape[:-2])], axis=-1)

    def over_time(self, errors: Floats) -> Floats:
        """The median over time of each component, then their geometric mean, as units differ."""
        return np.exp(np.log(self._by_component(errors, np.median)).mean(axis=-1))

    def stacked(self, name: str) -> Floats:
        return np.array([row[name] for row in self.rows])

    def curve(self, name: str) -> Curve:
        """`name` is headline_l2, headline_l4, pooled_l2 or pooled_l4."""
        values = self.stacked(name).T
        return Curve(self.n, values[0], values[1:], self.replicates)

    @cached_property
    @quiet
    def fits(self) -> dict[str, PowerLaw]:
        fits = {
            f"headline_{norm}": fit_power_law(self.curve(f"headline_{norm}"), THEORY)
            for norm in NORMS
        }
        for norm in NORMS:
            first = fits[f"headline_{norm}"].first
            fits[f"pooled_{norm}"] = fit_power_law(self.curve(f"pooled_{norm}"), THEORY, first)
        return fits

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
def error_table(study: xr.Dataset) -> xr.Dataset:
    """Bias, spread, and L2 and L4 error at each N, time and component, with standard errors.

    `headline_l2` and `headline_l4` aggregate over time by the median, `pooled_l2` and `pooled_l4`
    by the norm itself.
    """
    analysis, dims = ErrorAnalysis(study), ("n_particles", "time", "component")
    table = xr.Dataset(
        coords={"n_particles": analysis.n, **{dim: study[dim].values for dim in dims[1:]}}
    )
    for name in ("bias", "bias_se", "spread", "l2", "l2_se", "l4", "l4_se"):
        table[name] = dims, analysis.stacked(name)
    for name in analysis.fits:
        curve = analysis.curve(name)
        table[name] = "n_particles", curve.values
        table[f"{name}_se"] = "n_particles", curve.resamples.std(axis=0, ddof=1)
    return table.assign(replicates=("n_particles", analysis.stacked("replicates")))


@per_variant
def fit_rate(study: xr.Dataset) -> xr.Dataset:
    """The slope of log error against log N for each norm, with a 95% interval and a verdict.

    `slope` is that of the headline error, `time_slope` that at each time and component.
    """
    analysis, parts = ErrorAnalysis(study), []
    for norm in NORMS:
        slopes, reach = analysis.time_slopes(norm)
        by_time = {"time_slope": slopes, "time_low": slopes - reach, "time_high": slopes + reach}
        part = xr.Dataset(
            analysis.fits[f"headline_{norm}"].summary(analysis.n)
            | {"pooled_slope": analysis.fits[f"pooled_{norm}"].slope}
            | {name: (("time", "component"), values) for name, values in by_time.items()}
        )
        parts.append(part.expand_dims(norm=[norm]))
    return xr.concat(parts, "norm").assign_coords(
        {dim: study[dim].values for dim in ("time", "component")}
    )
