"""What the studies of a filter's estimates share: a test function, and a run of the filter."""

from typing import Literal

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.filters import targets
from smcstudy.filters.run import FilterRun, filter_record
from smcstudy.filters.step import Method
from smcstudy.options import Counts, Finite
from smcstudy.references.filtering import Reference, exact_filter
from smcstudy.studies.base import ReplicateFailed, Setting
from smcstudy.studies.record import RecordOptions, RecordStudy


class FilteringOptions(RecordOptions):
    times: Counts | None
    test_function: Literal[targets.TEST_FUNCTIONS]  # type: ignore[valid-type]
    threshold: Finite | None


class FilteringStudy(RecordStudy):
    def __init__(self, options: FilteringOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        probe = self.probe()
        self.take_record(probe, options.times, "study.times")
        self.quantity = targets.target_for(
            probe, options.test_function, options.threshold, "study."
        )
        self.after_resampling = setting.filter.estimate == "resampled"
        components = len(targets.evaluate(self.runner.model, self.quantity, probe.x1.copy()))
        self.coords["component"] = np.arange(components)

    def run_filter(self, method: Method, observations: Floats, n: int, rng: Rng) -> FilterRun:
        model, times = self.runner.model, self.times
        run = self.runner(
            filter_record,
            model,
            method,
            self.quantity,
            self.after_resampling,
            observations,
            times,
            n,
            rng,
        )
        if run.failure_time:
            raise ReplicateFailed(run.log_likelihood, run.failure_time)
        return run

    def exact(self, observations: Floats) -> Reference | None:
        wanted = self.options.reference
        reference = exact_filter(self.runner, self.shapes, self.quantity, observations, wanted)
        return reference.at(self.times) if reference else None

    def approximate(self, method: Method, n: int, rng: Rng) -> tuple[Floats, float]:
        run = self.run_filter(method, self.observations, n, rng)
        return run.estimate, run.log_likelihood
