"""Splits thousands of real runs into independent studies, and counts how often intervals cover.

The truth is the figure of all the runs together. An interval "need be" only as wide as the
narrowest one, of one width and centred on the estimates, that would cover 95% of the time.
"""

import argparse
from collections import defaultdict

import numpy as np
import xarray as xr

from smcstudy import run_study
from smcstudy.analysis.advice import error_advice, likelihood_advice
from smcstudy.analysis.errors import ErrorAnalysis
from smcstudy.analysis.over_time import SUMMARIES
from smcstudy.analysis.power_law import slope_weights

MODELS = {
    "growth": [],
    "ar1": [],
    "stochastic_volatility": [],
    "linear_gaussian": ["data.length=100"],
}
FILTER = "filter=bootstrap", "filter.resampling=multinomial"
# For each figure: its estimate, its interval's ends and the truth, in each study.
Trials = dict[str, list[tuple[float, float, float, float]]]


def trials(runs: xr.Dataset, size: int, studies: int) -> Trials:
    """Each pass shuffles the runs at each N, and deals them into studies that share none."""
    whole, found = ErrorAnalysis(runs), defaultdict(list)
    total, rng = runs.sizes["replicate"], np.random.default_rng(0)
    # The studies are among the runs that give the truth, which brings them nearer it by this.
    shrinkage = np.sqrt(1 - size / total)
    errors = {name: whole.curve(f"{name}_l2").values for name in SUMMARIES}
    within = {name: error_advice(whole, name, np.sqrt(e[-2] * e[-3])) for name, e in errors.items()}
    for_likelihood = likelihood_advice(whole).n_particles

    def note(figure: str, estimate: float, low: float, high: float, truth: float) -> None:
        found[figure].append((estimate, low, high, estimate + (truth - estimate) / shrinkage))

    for k in range(studies):
        if not (place := k % (total // size) * size):
            order = rng.permuted(np.tile(np.arange(total), (len(whole.n), 1)), axis=1)
        chosen = xr.DataArray(order[:, place : place + size], dims=("n_particles", "replicate"))
        part = ErrorAnalysis(runs.drop_vars("replicate").isel(replicate=chosen))
        for name, fit in part.fits.items():
            curve, truth = part.curve(name), np.log(whole.curve(name).values)
            for row in zip(*np.log([curve.values, *curve.interval()]), truth, strict=True):
                note(name, *row)
            slope = truth[fit.first :] @ slope_weights(whole.n[fit.first :])
            note(f"{name} slope", fit.slope, fit.low, fit.high, slope)
        # Without its largest N, a study must foretell where the error measured there is reached.
        shorter = ErrorAnalysis(part.study.isel(n_particles=slice(-1)))
        for name, true in within.items():
            advice = error_advice(part, name, true.target)
            note(f"{name} advice within", *np.log([*advice[1:4], true.n_particles]))
            advice = error_advice(shorter, name, errors[name][-1])
            note(f"{name} advice beyond", *np.log([*advice[1:4], whole.n[-1]]))
        note("likelihood advice", *np.log([*likelihood_advice(part)[1:4], for_likelihood]))
    return found


def coverage_and_excess(rows: list[tuple[float, float, float, float]]) -> tuple[float, float]:
    """The share of intervals that cover, and their median width over what it need be."""
    estimate, low, high, truth = np.transpose(rows)
    needed = 2 * np.nanquantile(np.abs(estimate - truth), 0.95)
    return float(np.mean((low <= truth) & (truth <= high))), np.nanmedian(high - low) / needed


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/calibrate", description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--folder", default="outputs/calibration", help="resumed if it exists")
    parser.add_argument("--runs", type=int, default=8000, help="at each N")
    parser.add_argument("--studies", type=int, default=160, help="of each size")
    parser.add_argument("--seed", type=int, default=5, help="of the records and the runs")
    parser.add_argument(
        "--no-constant",
        dest="constant",
        action="store_false",
        help="advise as for a filter with no asymptotic_sd",
    )
    arguments = parser.parse_args()
    columns = {}
    for model in arguments.models:
        runs = run_study(
            *(f"model={model}", *FILTER, *MODELS[model], f"output={arguments.folder}/{model}"),
            *(f"study.replicates={arguments.runs}", "study.n_particles=[400,800,1600,3200]"),
            f"seed={arguments.seed}",
            quiet=True,
        ).load()
        runs = (
            runs
            if arguments.constant
            else runs.drop_vars([v for v in runs if "asymptotic" in str(v)])
        )
        by_size = [trials(runs, size, arguments.studies) for size in (25, 100, 500)]
        columns[model] = {
            figure: np.array([coverage_and_excess(each[figure]) for each in by_size])
            for figure in by_size[0]
        }
    print("Coverage in % for studies of 25, 100 and 500 runs (the largest excess of width)\n")
    print("| figure |", " | ".join(columns), "|\n|" + "---|" * (1 + len(columns)))
    for figure in next(iter(columns.values())):
        cells = (
            " ".join(f"{100 * share:.0f}" for share in found[figure][:, 0])
            + f" ({found[figure][:, 1].max():.1f})"
            for found in columns.values()
        )
        print(f"| {figure} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
