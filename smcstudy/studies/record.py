"""What the studies of estimates on a record share: the record, the times, and the reference."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.errors import InputError
from smcstudy.filters.step import Method
from smcstudy.kernels.draws import stream
from smcstudy.kernels.resampling import SYSTEMATIC
from smcstudy.layout import Constant
from smcstudy.models.inspection import Probe
from smcstudy.options import Count, Counts
from smcstudy.references.filtering import Reference, from_runs
from smcstudy.studies.base import ReplicateFailed, Spread, Study, StudyOptions

_REFERENCE_RUNS = 16
# The jobs of a sweep mostly want the same reference.
_known_references: dict[str, Reference | None] = {}


class RecordOptions(StudyOptions):
    n_particles: Counts
    reference: Literal["auto", "kalman", "grid", "particles"]
    reference_particles: Count | None


class RecordStudy(Study):
    reference_factor: ClassVar[int] = 16  # the reference runs' N over the study's largest
    quantity: Any  # what is estimated, in any form whose repr tells it from another

    def take_record(self, probe: Probe, times: list[int] | None, key: str) -> None:
        self.observations = self.shared_record(probe, self.length())
        length = len(self.observations)
        self.method = self.setting.filter.method(probe, length, self.options.n_particles)
        self.times = np.array(times or range(1, length + 1))
        if self.times[-1] > length:
            raise InputError(f"{key} goes up to {self.times[-1]}, past the {length} observations.")
        self.coords = {"time": self.times, "channel": self.channel_labels()}

    @abstractmethod
    def exact(self, observations: Floats) -> Reference | None:
        """At the study's times, by the means that study.reference allows."""

    @abstractmethod
    def approximate(self, method: Method, n: int, rng: Rng) -> tuple[Floats, float]:
        """The estimates and the log-likelihood of one run, for a reference."""

    def at_times(self, observations: Floats) -> Floats:
        return observations.reshape(len(observations), -1)[self.times - 1]

    def reference_run(self, n: int, number: int) -> tuple[Floats, float]:
        """By the plainest good filter, so that a flaw in the one under study is not shared."""
        guided = self.runner.has("proposal") and self.shapes.has_density
        rng = stream(self.seed, "reference", n, number)
        return self.approximate(Method(SYSTEMATIC, 0.5, guided=guided), n, rng)

    @cached_property
    def shared_exact(self) -> Reference | None:
        if self.options.reference == "particles":
            return None
        return self._remembered(self.options.reference, lambda: self.exact(self.observations))

    def _reference(self, spread: Spread) -> Reference:
        options = self.options
        if exact := self.shared_exact:
            if options.reference_particles:
                raise InputError(
                    "study.reference_particles has no effect, as this model has an exact "
                    "reference. Leave it out, or set study.reference=particles."
                )
            return exact
        if options.reference in ("kalman", "grid"):
            needs = (
                "a `linear_gaussian` method, and a built-in test function or quadratic statistics"
                if options.reference == "kalman"
                else "a scalar state with densities, whose filter a grid can resolve"
            )
            raise InputError(f"study.reference={options.reference} needs {needs}. Use auto.")
        n = options.reference_particles or self.reference_factor * options.n_particles[-1]
        runs = [(n, k) for k in range(_REFERENCE_RUNS)]
        try:
            return self._remembered(n, lambda: from_runs(spread("reference_run", runs), n))
        except ReplicateFailed as failure:
            raise InputError(
                f"No reference can be had: even with {n:,} particles {failure}. Check that "
                "observation against the model."
            ) from None

    def constants(self, spread: Spread) -> dict[str, Constant]:
        reference = self._reference(spread)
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

    def _remembered(self, means: str | int, compute: Callable[[], Any]) -> Any:
        facts = self.runner.identity(), self.quantity, self.seed, means
        arrays = self.observations.tobytes() + self.times.tobytes()
        key = hashlib.sha256(repr(facts).encode() + arrays).hexdigest()
        if key not in _known_references:
            _known_references[key] = compute()
        return _known_references[key]
