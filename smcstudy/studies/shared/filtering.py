"""What the studies of a filter's estimates share: a test function, and a run of the filter."""

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.filters import targets
from smcstudy.filters.method import Method
from smcstudy.filters.run import Collector, FilterRun, NoCollector, filter_record
from smcstudy.layout import ReplicateFailed
from smcstudy.options import Counts
from smcstudy.references.filtering import Reference, exact_filter
from smcstudy.references.paths import exact_functional
from smcstudy.studies.shared.record import RecordOptions, RecordStudy
from smcstudy.studies.shared.with_model import Setting


class FilteringOptions(RecordOptions, targets.TargetOptions):
    times: Counts | None


class FilteringStudy(RecordStudy):
    options: FilteringOptions

    def __init__(self, options: FilteringOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        probe = self.probe()
        self.take_record(probe, options.times, "study.times")
        self.quantity = options.target(probe, len(self.observations), "study.")
        components = len(targets.evaluate(self.runner.model, self.quantity, probe.x1.copy()))
        self.coords["component"] = np.arange(components)

    def run_filter(
        self,
        method: Method,
        observations: Floats,
        n: int,
        rng: Rng,
        collector: Collector | None = None,
    ) -> FilterRun:
        model, collector = self.runner.model, collector or NoCollector()
        run = self.runner(
            filter_record, model, method, self.quantity, collector, observations, self.times, n, rng
        )
        if run.failure_time:
            raise ReplicateFailed(run.log_likelihood, run.failure_time)
        return run

    def exact(self, observations: Floats, means: str) -> Reference | None:
        problem = self.runner, self.shapes, self.quantity, observations
        if self.quantity.functional != targets.STATE:
            return exact_functional(*problem, self.times, means)
        reference = exact_filter(*problem, means)
        return reference.at(self.times) if reference else None

    def approximate(self, method: Method, n: int, rng: Rng) -> tuple[Floats, float]:
        run = self.run_filter(method, self.observations, n, rng)
        return run.estimate, run.log_likelihood
