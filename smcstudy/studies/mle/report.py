"""The best fit, whether the searches agree, their traces, and a profile with its interval."""

import json

import numpy as np
import xarray as xr

from smcstudy.analysis.grouping import done, variants
from smcstudy.analysis.profile import profile_interval
from smcstudy.estimation.fitted import Fitted
from smcstudy.report.content import Figure, Findings, Panel, Series, Table, listed, number
from smcstudy.studies.shared.overview import config_of, merged

_MOST_SHOWN, _MOST_TRACES = 8, 30
# Log-likelihoods this near each other make no difference to an inference.
_NEGLIGIBLE = 0.5


def find(study: xr.Dataset) -> Findings:
    title = f"Maximum likelihood: {study.attrs['model']}"
    return merged(title, {name: _find_one(title, part) for name, part in variants(study).items()})


def _with_error(value: float, error: float) -> str:
    return f"{value:,.2f} ± {error:.2f}".replace("-", "−")


def _find_one(title: str, study: xr.Dataset) -> Findings:
    searches = study.isel(replicate=done(study).values)
    searches = searches.sortby("log_likelihood", ascending=False)
    best, names = searches.isel(replicate=0), study["parameter"].values.tolist()
    theta = dict(zip(names, best["theta_final"].values.tolist(), strict=True))
    value, error = float(best["log_likelihood_again"]), float(best["log_likelihood_again_se"])
    fit = listed([f"{name} = {number(each, 4)}" for name, each in theta.items()], _MOST_SHOWN)
    findings = Findings(title)
    findings.answers.append(
        f"The best fit is {fit}, where fresh runs of the filter give a log-likelihood of "
        f"{_with_error(value, error)} (one standard error)."
    )
    findings.summary = {"theta": theta, "log_likelihood": value, "log_likelihood_se": error}
    if not error < _NEGLIGIBLE:
        findings.warnings.append(
            "The log-likelihood is too noisy to tell the searches apart, and is biased low. Raise "
            "study.evaluation_particles and study.n_particles."
        )
    if profiled := config_of(study)["study"]["profile"]:
        _add_profile(findings, searches, profiled)
    else:
        _add_agreement(findings, searches)
    findings.tables.append(_search_table(searches, names))
    findings.figures.append(_traces(searches, names, bool(profiled)))
    return findings


def _add_agreement(findings: Findings, searches: xr.Dataset) -> None:
    values, errors = searches["log_likelihood"].values, searches["log_likelihood_se"].values
    noise = np.nan_to_num(np.hypot(errors, errors[0]))
    agreeing = int(np.sum(values[0] - values <= _NEGLIGIBLE + 2 * np.minimum(noise, 1)))
    findings.summary["agreeing_searches"] = agreeing
    if agreeing >= max(2, len(values) / 2):
        findings.answers.append(
            f"The searches agree: {agreeing} of {len(values)} end within {_NEGLIGIBLE} of the best "
            "log-likelihood, allowing for its Monte Carlo error."
        )
    else:
        findings.answers.append(
            f"The best fit may not be the maximum, as only {agreeing} of {len(values)} searches "
            f"end within {_NEGLIGIBLE} of its log-likelihood: raise study.passes, "
            "study.n_particles or study.replicates."
        )


def _scale(study: xr.Dataset, name: str) -> Fitted:
    low, high = json.loads(study.attrs["bounds"])[study["parameter"].values.tolist().index(name)]
    bounds = np.array([[-np.inf if low is None else low], [np.inf if high is None else high]])
    return Fitted((name,), ((),), [name], *bounds)


def _add_profile(findings: Findings, searches: xr.Dataset, name: str) -> None:
    """At each point the best search counts, by the evaluation that did not choose it."""
    held, scale = searches["theta_final"].sel(parameter=name).values, _scale(searches, name)
    places = searches["replicate"].values % config_of(searches)["study"]["profile_points"]
    best = np.unique(places, return_index=True)[1]
    values = searches["log_likelihood_again"].values[best]
    points, values = held[best][np.isfinite(values)], values[np.isfinite(values)]
    # Points far down the sides would bend the smoother, and say nothing of the interval.
    near = np.flatnonzero(values > values.max(initial=-np.inf) - 20)
    if len(near) < 5:
        findings.answers.append(
            f"There is no interval for {name}, as under five points of its profile are near the "
            "top: narrow study.profile_range round the best fit, or finish the study."
        )
        return
    kept = (
        slice(max(near[0] - 1, 0), near[-1] + 2) if len(near) < 7 else slice(near[0], near[-1] + 1)
    )
    profile = profile_interval(scale.unbounded(points[kept]), values[kept])
    ends = np.array([profile.low, profile.high])
    (top,), (low, high) = scale.natural(np.array([profile.top])), scale.natural(ends)
    is_open = np.isinf(ends)
    said = [
        f"under {number(points[kept][0], 4)}" if is_open[0] else number(low, 4),
        f"over {number(points[kept][-1], 4)}" if is_open[1] else number(high, 4),
    ]
    findings.answers.append(
        f"The 95% confidence interval for {name} runs from {said[0]} to {said[1]}, by its profile "
        "likelihood and allowing for Monte Carlo error."
    )
    if is_open.any():
        findings.warnings.append(
            f"The interval for {name} runs past the points of its profile. Widen "
            "study.profile_range."
        )
    findings.summary["profile"] = {
        "parameter": name,
        "estimate": top,
        "low": None if is_open[0] else low,
        "high": None if is_open[1] else high,
        "cutoff": profile.cutoff,
    }
    grid, level = scale.natural(profile.grid), profile.smoothed.max() - profile.cutoff
    shown = searches["log_likelihood"].values >= values[kept].min() - 1
    series = [
        Series(grid, profile.smoothed, "smoothed profile"),
        Series(points[kept], values[kept], "best search, evaluated again", "points"),
        Series(held[shown], searches["log_likelihood"].values[shown], "every search", "dots"),
        Series(grid[[0, -1]], [level] * 2, "95% cut-off", "guide"),
    ]
    is_wide = grid[0] > 0 and grid[-1] > 10 * grid[0]
    panel = Panel(name, "log-likelihood", series, log="x" if is_wide else "")
    caption = (
        f"The cut-off lies {profile.cutoff:.2f} under the top; with no noise it would be 1.92."
    )
    findings.figures.append(Figure("profile", caption, [panel]))


def _search_table(searches: xr.Dataset, names: list[str]) -> Table:
    shown = searches.isel(replicate=slice(10), parameter=slice(_MOST_SHOWN))
    columns = ("replicate", "log_likelihood", "log_likelihood_se", "theta_final")
    rows = [
        [str(replicate), _with_error(value, error), *(number(each, 4) for each in theta)]
        for replicate, value, error, theta in zip(*(shown[c].values for c in columns), strict=True)
    ]
    if "theta_true" in shown:
        rows.append(["truth", "", *(number(each, 4) for each in shown["theta_true"].values)])
    note = (
        "± is one standard error. The highest of several noisy values is too high on average, so "
        "the answer gives another evaluation of the best search."
    )
    return Table(
        "The best searches", ["search", "log-likelihood", *names[:_MOST_SHOWN]], rows, note
    )


def _traces(searches: xr.Dataset, names: list[str], is_profile: bool) -> Figure:
    shown, passes = searches.isel(replicate=slice(_MOST_TRACES)), searches["iteration"].values

    def panel(label: str, traces: np.ndarray) -> Panel:
        series = [Series(passes, trace, colour=5) for trace in traces[1:]]
        series.append(Series(passes, traces[0], "best search", colour=1))
        is_wide = traces.min() > 0 and traces.max() > 30 * traces.min()
        return Panel("pass", label, series, log="y" if is_wide else "")

    logs = shown["pass_log_likelihood"].values
    top = np.max(logs, initial=-np.inf, where=np.isfinite(logs))
    # The first passes may lie so far down that they would flatten the rest.
    later = logs[:, len(passes) // 2 :]
    floor = np.min(later, initial=top - 20, where=np.isfinite(later))
    panels = [panel("perturbed log-likelihood", np.where(logs >= floor, logs, np.nan))]
    panels += [
        panel(name, shown["theta"].sel(parameter=name).values) for name in names[:_MOST_SHOWN]
    ]
    ends = "each for its own value of the profiled parameter" if is_profile else "all alike"
    caption = f"Each search's way. The traces should level off, {ends}."
    return Figure("traces", caption, panels, 2 if len(panels) in (2, 4) else 3)
