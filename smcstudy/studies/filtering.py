"""What the studies of a filter's estimates share: a record, a target, and its exact value."""

import hashlib
from typing import Any, Literal

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.errors import InputError
from smcstudy.filters import targets
from smcstudy.filters.run import FilterRun, filter_record
from smcstudy.filters.step import Method
from smcstudy.kernels.draws import stream
from smcstudy.kernels.resampling import SYSTEMATIC
from smcstudy.layout import Constant
from smcstudy.options import Count, Counts, Finite
from smcstudy.references.filtering import Reference, exact_filter, from_runs
from smcstudy.studies.base import ReplicateFailed, Setting, Spread, Study, StudyOptions

_REFERENCE_RUNS, _REFERENCE_FACTOR = 16, 16
# The jobs of a sweep mostly want the same reference.
_known_references: dict[str, Reference] = {}


class FilteringOptions(StudyOptions):
    n_particles: Counts
    times: Counts | None
    test_function: Literal[targets.TEST_FUNCTIONS]  # type: ignore[valid-type]
    threshold: Finite | None
    reference: Literal["auto", "kalman", "grid", "particles"]
    reference_particles: Count | None


class FilteringStudy(Study):
    def __init__(self, options: FilteringOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        probe = self.probe()
        self.observations = self.shared_record(probe, self.length())
        length = len(self.observations)
        self.method = setting.filter.method(probe, length, options.n_particles)
        self.target = targets.target_for(probe, options.test_function, options.threshold, "study.")
        self.after_resampling = setting.filter.estimate == "resampled"
        self.times = np.array(options.times or range(1, length + 1))
        if self.times[-1] > length:
            raise InputError(
                f"study.times goes up to {self.times[-1]}, past the {length} observations."
            )
        components = len(targets.evaluate(self.runner.model, self.target, probe.x1.copy()))
        self.coords = {
            "time": self.times,
            "component": np.arange(components),
            "channel": self.channel_labels(),
        }

    def run_filter(self, method: Method, observations: Floats, n: int, rng: Rng) -> FilterRun:
        model, times = self.runner.model, self.times
        run = self.runner(
            filter_record,
            model,
            method,
            self.target,
            self.after_resampling,
            observations,
            times,
            n,
            rng,
        )
        if run.failure_time:
            raise ReplicateFailed(run.log_likelihood, run.failure_time)
        return run

    def at_times(self, observations: Floats) -> Floats:
        return observations.reshape(len(observations), -1)[self.times - 1]

    def exact(self, observations: Floats) -> Reference | None:
        wanted = self.options.reference
        reference = exact_filter(self.runner, self.shapes, self.target, observations, wanted)
        if reference is None and wanted in ("kalman", "grid"):
            needs = {
                "kalman": "a model with a `linear_gaussian` method, and a built-in test function",
                "grid": "a scalar state with densities, whose filter a grid can resolve",
            }
            raise InputError(f"study.reference={wanted} needs {needs[wanted]}. Use auto.")
        return reference.at(self.times) if reference else None

    def reference_run(self, n: int, number: int) -> tuple[Floats, float]:
        """By the plainest good filter, so that a flaw in the one under study is not shared."""
        guided = self.runner.has("proposal") and self.shapes.has_density
        method = Method(SYSTEMATIC, 0.5, guided=guided)
        run = self.run_filter(
            method, self.observations, n, stream(self.seed, "reference", n, number)
        )
        return run.estimate, run.log_likelihood

    def _reference(self, spread: Spread) -> Reference:
        n = self.options.reference_particles or _REFERENCE_FACTOR * self.options.n_particles[-1]
        if self.options.reference != "particles" and (exact := self.exact(self.observations)):
            if self.options.reference_particles:
                raise InputError(
                    "study.reference_particles has no effect, as this model has an exact "
                    "reference. Leave it out, or set study.reference=particles."
                )
            return exact
        try:
            runs = spread("reference_run", [(n, k) for k in range(_REFERENCE_RUNS)])
        except ReplicateFailed as failure:
            raise InputError(
                f"No reference can be had: even with {n:,} particles {failure}. Check that "
                "observation against the model."
            ) from None
        return from_runs(runs, n)

    def constants(self, spread: Spread) -> dict[str, Constant]:
        key = self._reference_key()
        if key not in _known_references:
            _known_references[key] = self._reference(spread)
        reference = _known_references[key]
        self.attrs["reference"] = reference.method
        table = ("time", "component")
        return {
            "reference": Constant(table, reference.values, "exact value of the estimate"),
            "reference_error": Constant(table, reference.error, "uncertainty of the reference"),
            "reference_log_likelihood": Constant(
                (), np.array(reference.log_likelihood), "exact log-likelihood"
            ),
            "observations": Constant(
                ("time", "channel"), self.at_times(self.observations), "the record"
            ),
        }

    def _reference_key(self) -> str:
        options: Any = self.options
        size = options.reference_particles, options.n_particles[-1]
        facts = self.runner.identity(), self.target, self.seed, options.reference, size
        arrays = self.observations.tobytes() + self.times.tobytes()
        return hashlib.sha256(repr(facts).encode() + arrays).hexdigest()
