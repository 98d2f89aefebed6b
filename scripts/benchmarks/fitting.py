"""Fitting: a likelihood in a loop, particle MCMC, and a pass of IF2."""

import json
import os
import subprocess

import numpy as np

from scripts.benchmarks.contest import (
    ONE_THREAD,
    ROOT,
    contestant,
    in_turns,
    python_of,
    race,
    table,
)
from scripts.benchmarks.own_models import MODELS, dhaka, from_file
from scripts.benchmarks.with_smcstudy import plan_of
from smcstudy import log_likelihood
from smcstudy.analysis.chains import chain_summary
from smcstudy.models.growth import Growth

WARM_UP, KEPT = 1000, 4000


def _in_a_loop() -> list:
    study = plan_of("filter=bootstrap").first
    models, y = [Growth(state_var=v) for v in np.linspace(9, 11, 50).tolist()], study.observations
    rng = study.filter_stream(100, 0)
    calls, alone = in_turns(
        lambda: [log_likelihood(model, y, 100) for model in models],
        lambda: [study.run_filter(study.method, y, 100, rng) for _ in models],
        turns=31,
    )
    work = "log_likelihood, N = 100, T = 250: µs a call"
    return [work, "the filter alone", calls * 2e4, alone * 2e4, calls / alone]


def _chains() -> list:
    plan = plan_of(
        *("study=pmmh", *from_file(MODELS / "unbounded_volatility.py"), "data.length=100"),
        *("study.estimate=[memory,noise,scale]", "study.n_particles=100"),
        *(f"study.warm_up={WARM_UP}", f"study.iterations={KEPT}"),
    )
    ours = plan.run_batch((100,), np.arange(1)).arrays
    task = {"n": 100, "iterations": WARM_UP + KEPT, "prior": plan.first.runner.model.prior()}
    task["observations"] = plan.first.observations.tolist()
    peer = [python_of("particles"), "-m", "scripts.benchmarks.with_particles", "chain"]
    theirs = json.loads(
        subprocess.check_output(
            peer, input=json.dumps(task), text=True, cwd=ROOT, env=os.environ | ONE_THREAD
        )
    )
    a, b = map(chain_summary, (ours["theta"], np.transpose(theirs["theta"])[None, WARM_UP:]))
    gap = np.max(np.abs(a["mean"] - b["mean"]) / np.hypot(a["mean_se"], b["mean_se"]))
    rates = a["ess_bulk"].min() / ours["cpu_seconds"][0], b["ess_bulk"].min() / theirs["seconds"]
    work = "PMMH on volatility, N = 100, T = 100: effective samples a second"
    return [work, f"particles, within {gap:.1f} standard errors", *rates, rates[0] / rates[1]]


def _pass() -> list:
    search = (
        *("study=mle", "study.passes=1", "study.step_sd=0.02", "study.start_spread=0"),
        "study.estimate=[gamma,epsilon,m,log_beta,log_omega,sigma,tau]",
        *("study.evaluations=2", "study.evaluation_particles=16"),
        *("study.verify=false", "study.scales=sizes"),
    )
    with (
        dhaka() as model,
        contestant("smcstudy") as ours,
        contestant("pypomp", JAX_ENABLE_X64="1") as theirs,
    ):
        moved = ["gamma", "epsilon", "m", "bs", "omegas", "sigma", "tau"]
        task = {"overrides": [*model, *search], "n": 5000, "moved": moved}
        a, b = race({"ours": (ours, task), "theirs": (theirs, task)}, turns=3).values()
    work = f"an IF2 pass on Dhaka, N = 5,000, 17 parameters ({a.estimates.mean():.0f}): s"
    other = f"pypomp, float64 ({b.estimates.mean():.0f})"
    return [work, other, a.seconds, b.seconds, b.seconds / a.seconds]


def against_others() -> None:
    """Fitting, on one core"""
    rows = (row() for row in (_in_a_loop, _chains, _pass))
    table(["work", "against", "ours", "theirs", "ratio"], rows)
