"""What every study of a rate in N reports: the errors, their slopes, and advice."""

import numpy as np

from smcstudy.analysis.advice import Advice, advice_for, moment_curves
from smcstudy.analysis.errors import NORMS, THEORY, ErrorAnalysis
from smcstudy.analysis.power_law import TOLERANCE, WIDEST, Curve, PowerLaw
from smcstudy.findings.common import config_of
from smcstudy.report.content import (
    Findings,
    Panel,
    Series,
    Table,
    count,
    duration,
    number,
    with_error,
    with_interval,
)

RULE = (
    "Slopes are least-squares fits on log-log axes, with 95% bootstrap intervals. The smallest N "
    "is dropped while the rest curve significantly (a quadratic term, at the 1% level), down to "
    "three values or half of them. A slope is slower or faster when its whole interval lies over "
    f"{TOLERANCE} from the theory's; otherwise it is consistent, or inconclusive if the interval "
    f"is wider than ±{WIDEST}."
)
_VERDICTS = {
    "consistent": "consistent with",
    "slower": "slower than",
    "faster": "faster than",
    "inconclusive": "inconclusive against",
}


def judged(fit: PowerLaw, theory: str) -> str:
    return f"{with_interval(fit.slope, fit.low, fit.high)}, {_VERDICTS[fit.verdict]} {theory}"


def measured(curve: Curve, label: str | None, colour: int | None = None) -> Series:
    return Series(curve.x, curve.values, label, "markers", *curve.interval(), colour)


def guide(curve: Curve, label: str, slope: float = THEORY) -> Series:
    """A line of the theory's slope, a little below the curve's last point."""
    return Series(
        curve.x, 0.85 * curve.values[-1] * (curve.x / curve.x[-1]) ** slope, label, "guide"
    )


def rate_findings(title: str, analysis: ErrorAnalysis) -> Findings:
    fits, n = analysis.fits, analysis.n
    findings = Findings(title)
    for norm in NORMS:
        fit = fits[f"headline_{norm}"]
        if np.isfinite(fit.slope):
            findings.answers.append(
                f"{norm.upper()} error: slope {judged(fit, 'N^−1/2')} (N from {n[fit.first]:,} to "
                f"{n[-1]:,})."
            )
    if not findings.answers:
        why = (
            "one value of N gives no slope"
            if len(n) == 1
            else "the error is zero, so it has no rate"
        )
        findings.answers.append(
            f"L2 error {number(analysis.curve('headline_l2').values[-1])} at N = {n[-1]:,}; {why}."
        )
    if not fits["headline_l2"].is_straight:
        findings.warnings.append(
            "The L2 error still curves on log-log axes over the range fitted, so no one power law "
            "describes it. Add larger values to study.n_particles."
        )
    advice = advice_for(analysis, config_of(analysis.study)["study"]["target_error"])
    findings.answers += [_advised(goal, each) for goal, each in advice.items() if each.target > 0]
    findings.warnings += _reference_warnings(analysis)
    findings.tables += [_error_table(analysis), _rate_table(analysis)]
    findings.summary = {
        "n_particles": n,
        "replicates": analysis.stacked("replicates"),
        "errors": {name: analysis.curve(name).values for name in fits},
        "rates": {name: fit.summary(n) for name, fit in fits.items()},
        "advice": advice,
    }
    return findings


def rate_panels(analysis: ErrorAnalysis) -> list[Panel]:
    panels = []
    for kind, title in (("headline", "Median over time"), ("pooled", "Pooled over time")):
        curves = [analysis.curve(f"{kind}_{norm}") for norm in NORMS]
        series = [
            measured(curve, f"{norm.upper()} error")
            for curve, norm in zip(curves, NORMS, strict=True)
        ]
        series.append(guide(curves[0], "slope −1/2"))
        panels.append(Panel("particles, N", "error", series, title, "xy"))
    return panels


def _advised(goal: str, advice: Advice) -> str:
    aim = (
        f"An L2 error of {advice.target:g}"
        if goal == "error"
        else "A log-likelihood standard deviation of 1"
    )
    if not np.isfinite(advice.n_particles):
        return f"{aim}: no N can be advised, as the measurements do not fall towards it."
    return (
        f"{aim} needs N = {count(advice.n_particles)} [{count(advice.low)}, "
        f"{count(advice.high)}], at {duration(advice.cpu_seconds)} of CPU a "
        f"run{' (extrapolated)' * advice.extrapolated}."
    )


def _error_table(analysis: ErrorAnalysis) -> Table:
    curves = [analysis.curve(name) for name in ("headline_l2", "headline_l4", "pooled_l2")]
    bias = analysis.over_time(np.abs(analysis.stacked("bias")))
    noise = analysis.over_time(analysis.stacked("bias_se"))
    cost = moment_curves(analysis, "cpu_seconds")[0].values
    rows = [
        [
            count(n),
            count(analysis.stacked("replicates")[k]),
            *(
                with_error(
                    c.values[k], c.resamples[:, k].std() if analysis.replicates > 1 else np.nan
                )
                for c in curves
            ),
            with_error(bias[k], noise[k]),
            duration(cost[k]),
        ]
        for k, n in enumerate(analysis.n)
    ]
    note = (
        "Errors are taken at each time over the replicates, then the median over time (and the "
        "geometric mean over components); the pooled error averages squares over time, and a few "
        "hard times can rule it. ± is one Monte Carlo standard error. Beside |bias| it is that "
        "of a single time's bias: with no bias at all, |bias| would be about 0.67 of it."
    )
    return Table(
        "Error against N", ["N", "runs", "L2", "L4", "pooled L2", "|bias|", "CPU a run"], rows, note
    )


def _rate_table(analysis: ErrorAnalysis) -> Table:
    rows = [
        [
            name.replace("headline_l", "L").replace("_l", " L"),
            with_interval(fit.slope, fit.low, fit.high),
            count(analysis.n[fit.first]),
            fit.verdict,
        ]
        for name, fit in analysis.fits.items()
    ]
    return Table(
        "Rate against N^−1/2", ["error", "slope [95% interval]", "from N", "verdict"], rows, RULE
    )


def _reference_warnings(analysis: ErrorAnalysis) -> list[str]:
    uncertainty = float(analysis.over_time(analysis.study["reference_error"].values))
    smallest = analysis.curve("headline_l2").values.min()
    if not uncertainty > 0.2 * smallest:
        return []
    return [
        f"The reference's own uncertainty, {number(uncertainty, 2)}, is not small beside the least "
        f"error measured, {number(smallest, 2)}. It inflates the errors and flattens the slope. "
        "Raise study.reference_particles."
    ]
