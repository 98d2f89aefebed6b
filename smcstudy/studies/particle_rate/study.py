"""The options of study=particle_rate, and one replicate of it."""

from typing import Any

import numpy as np

from smcstudy.filters.method import UNMIXED
from smcstudy.filters.options import Robust
from smcstudy.kernels.resampling import MULTINOMIAL
from smcstudy.layout import Constant, Variable
from smcstudy.studies.base import OnWorkers, RateOptions
from smcstudy.studies.particle_rate.own_filter import OwnFilter
from smcstudy.studies.shared.filtering import FilteringOptions, FilteringStudy
from smcstudy.studies.shared.with_model import Setting


class ParticleRateOptions(FilteringOptions, RateOptions):
    pass


class ParticleRate(FilteringStudy):
    Options = ParticleRateOptions
    options: ParticleRateOptions
    takes_own_filter = True

    def __init__(self, options: ParticleRateOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        self.variables = {
            "estimate": Variable(
                ("time", "component"), "particle estimate of E[φ(X_t) | Y_1..Y_t]"
            ),
            "log_likelihood": Variable((), "logarithm of the likelihood estimate"),
            "smallest_ess": Variable((), "least effective sample size at the stored times"),
        }
        if isinstance(setting.filter, Robust):
            self.variables |= {
                "redraws": Variable((), "predictions drawn again, over all steps"),
                "interventions": Variable((), "steps whose first prediction failed the test"),
                "capped_steps": Variable((), "steps that went on without passing the test"),
            }
        self.own = OwnFilter(setting.own_filter, self) if setting.own_filter else None

    def constants(self, on_workers: OnWorkers) -> dict[str, Constant]:
        constants, exact, method = super().constants(on_workers), self.shared_exact, self.method
        moves_blindly = not (method.guided or method.adjusted or self.runner.has("move"))
        is_multinomial = method.scheme == MULTINOMIAL and method.ess_threshold >= 1
        if not (exact and moves_blindly and is_multinomial and method.mixing == UNMIXED):
            return constants
        if self.angles or not (work_out := exact.limits):
            return constants
        with np.errstate(all="ignore"):
            limits = self.remembered(f"limits, {exact.method}", lambda: work_out(self.times))
        sd = np.sqrt(limits.weighted + method.resamples_early * limits.resampling)
        return constants | {
            "asymptotic_sd": Constant(("time", "component"), sd, "limit of √N times the L2 error"),
            "asymptotic_log_likelihood_sd": Constant(
                (), np.sqrt(max(limits.log_likelihood, 0)), "limit of √N times its spread"
            ),
        }

    def replicate(self, n: int, number: int) -> dict[str, Any]:
        if self.own:
            return self.own.replicate(n, number)
        run = self.run_filter(self.method, self.observations, n, self.filter_stream(n, number))
        return run._asdict() | {"smallest_ess": run.ess.min(), "failure_time": float("nan")}

    def rehearse(self, n: int, steps: int) -> float:
        if self.own:
            self.own.rehearse(n)
            return 1.0
        start = self.observations[:steps]
        self.run_filter(self.method, start, n, self.filter_stream(n, 0))
        return len(start) / len(self.observations)


STUDY = ParticleRate
