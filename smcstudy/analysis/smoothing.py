"""A smoothed statistic's bias and spread apart, against 1/N and (τN)^-1/2."""

import numpy as np
from scipy.optimize import nnls

from smcstudy.analysis.errors import THEORY, ErrorAnalysis
from smcstudy.analysis.grouping import grouped, quiet
from smcstudy.analysis.power_law import Curve, PowerLaw, fit_power_law, slope_weights, verdict
from smcstudy.arrays import Floats

# A bias is fitted only where it stands this many standard errors from zero.
CLEAR = 4.0
# A record's log spread over its first τ steps strays by about this over √τ, as measured on
# 34 records of the autoregression and of stochastic volatility.
_RECORD_SD = 2.5


def record_allowance(lengths: Floats) -> float:
    """How far the record alone moves the slope against τ, in 19 records of 20.

    The blocks are nested, so their strays covary as the running means of one series do.
    """
    weights = slope_weights(lengths)
    covariance = _RECORD_SD**2 / np.maximum.outer(lengths, lengths)
    return float(1.96 * np.sqrt(weights @ covariance @ weights))


class BiasAndSpread:
    """Arrays are (1 + resamples, N, τ, component)."""

    @quiet
    def __init__(self, analysis: ErrorAnalysis) -> None:
        self.analysis, self.lengths = analysis, analysis.study["time"].values
        biases, spreads = [], []
        for (n, cell), bias in zip(analysis.cells.items(), analysis.stacked("bias"), strict=True):
            centre = cell["reference"].values + bias
            deviations = grouped(cell, ["estimate"], lambda v, c=centre: v - c)
            squares = grouped(cell, ["estimate"], lambda v, c=centre: np.square(v - c))
            biases.append(np.concatenate([bias[None], bias + deviations.resampled_means(n)]))
            spreads.append(np.exp((squares.log_means(n) - np.log1p(-1 / squares.replicates)) / 2))
        self.bias, self.spread = np.stack(biases, axis=1), np.stack(spreads, axis=1)
        self.varies = analysis.over_time.typical.all(axis=0)

    def curve(self, x: Floats, values: Floats) -> Curve:
        return Curve(x, values[0], values[1:], self.analysis.replicates)

    @quiet
    def fits(self) -> dict[str, tuple[PowerLaw, float]]:
        """Each with the theory's slope. The spreads are geometric means over the components."""
        spread, n = np.exp(np.log(self.spread[..., self.varies]).mean(axis=-1)), self.analysis.n
        fits = {
            "spread against N": (fit_power_law(self.curve(n, spread[:, :, -1]), THEORY), THEORY),
            "spread against τ": (self._against_length(spread[:, -1]), THEORY),
        }
        for k in range(self.bias.shape[-1]):
            bias = np.abs(self.bias[:, :, -1, k])
            clear = np.logical_and.accumulate(
                bias[0] > CLEAR * self.analysis.stacked("bias_se")[:, -1, k]
            )
            fit = fit_power_law(self.curve(n[clear], bias[:, clear]), -1.0)
            fits[f"bias of component {k} against N"] = fit, -1.0
        return fits

    def _against_length(self, spread: Floats) -> PowerLaw:
        """A smoother is not called slower or faster than theory for what one record could do."""
        fit = fit_power_law(self.curve(self.lengths, spread), THEORY)
        if fit.verdict not in ("slower", "faster"):
            return fit
        allowance = record_allowance(self.lengths[fit.first :])
        if verdict(fit.low - allowance, fit.high + allowance, THEORY) == fit.verdict:
            return fit
        return fit._replace(verdict="inconclusive")

    @quiet
    def bound(self, component: int) -> tuple[float, float, float]:
        """a and b of the nearest a/N + b(τN)^-1/2 to the L2 error, and its worst relative miss."""
        errors = self.analysis.stacked("l2")[:, :, component].ravel()
        n, tau = (
            grid.ravel() for grid in np.meshgrid(self.analysis.n, self.lengths, indexing="ij")
        )
        design = np.column_stack([1 / n, (tau * n) ** -0.5]) / errors[:, None]
        if not np.isfinite(design).all():
            return np.nan, np.nan, np.nan
        a, b = constants = nnls(design, np.ones(len(errors)))[0]
        return a, b, np.abs(design @ constants - 1).max()
