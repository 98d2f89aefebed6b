"""The filter's error on one record, for each number of particles."""

from typing import Any

from smcstudy.filters.options import Robust
from smcstudy.layout import Variable
from smcstudy.studies.base import RateOptions, Setting
from smcstudy.studies.filtering import FilteringOptions, FilteringStudy


class ParticleRateOptions(FilteringOptions, RateOptions):
    pass


class ParticleRate(FilteringStudy):
    Options = ParticleRateOptions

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

    def replicate(self, n: int, number: int) -> dict[str, Any]:
        run = self.run_filter(self.method, self.observations, n, self.filter_stream(n, number))
        return run._asdict() | {"smallest_ess": run.ess.min(), "failure_time": float("nan")}

    def rehearse(self, n: int, steps: int) -> float:
        start = self.observations[:steps]
        self.run_filter(self.method, start, n, self.filter_stream(n, 0))
        return len(start) / len(self.observations)


STUDY = ParticleRate
