"""The options of study=mle, and one search of it."""

import contextlib
import time
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from smcstudy.arrays import Floats, Rng
from smcstudy.errors import InputError, TraceGivenUp
from smcstudy.estimation.fitted import Fitted
from smcstudy.estimation.if2 import Carrying, Walk, one_pass, take_step
from smcstudy.estimation.likelihood import log_mean_exp
from smcstudy.filters.run import as_vectors
from smcstudy.layout import ReplicateFailed, State, Variable
from smcstudy.model_checks.checker import N
from smcstudy.modelling.binding import own
from smcstudy.options import Count, Finite, Positive
from smcstudy.runners.engine import Needs
from smcstudy.studies.mle.carrying import check_carrying, initial_only
from smcstudy.studies.shared.fitting import FittingOptions, FittingStudy
from smcstudy.studies.shared.with_model import Setting

# The walk's first spread over one whole pass, on the unbounded scale.
_SPREAD_OF_A_PASS = 0.4


def _only(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


class MleOptions(FittingOptions):
    n_particles: Annotated[Count, BeforeValidator(_only)]
    passes: Count
    step_sd: Positive | dict[str, Positive] | None
    cooling: Annotated[Positive, Field(le=1)]
    evaluations: Annotated[Count, Field(ge=2)]
    evaluation_particles: Count | None
    profile: str | None
    profile_range: tuple[Finite, Finite] | None
    profile_points: Annotated[Count, Field(ge=7)]

    @property
    def particle_counts(self) -> list[int]:
        return []

    @property
    def particles_to_evaluate(self) -> int:
        return self.evaluation_particles or 2 * self.n_particles

    @model_validator(mode="after")
    def _profile_has_a_range(self) -> "MleOptions":
        if bool(self.profile) != bool(self.profile_range):
            raise ValueError("study.profile=NAME and study.profile_range=[low,high] go together")
        if self.profile and self.replicates < self.profile_points:
            raise ValueError("study.replicates must be at least study.profile_points")
        return self


class Mle(FittingStudy):
    Options = MleOptions
    options: MleOptions

    def __init__(self, options: MleOptions, setting: Setting) -> None:
        profiled = [options.profile] if options.profile else []
        if profiled:
            Fitted.of(own(setting.runner.model), profiled, "study.profile")
        fields = [*(options.estimate or []), *profiled]
        super().__init__(options, setting, fields, [options.n_particles])
        probe, self.profile = self.probe(), self._profile_points()
        self.needs = Needs(self.method.guided, carried=self.fitted.fields)
        self.is_initial = initial_only(self.fitted, probe, self.observations)
        self.step_sd = self._step_sd()
        self._try_a_pass()
        self.coords["iteration"] = np.arange(options.passes + 1)
        self.variables = {
            "theta_final": Variable(("parameter",), "where the search ended"),
            "log_likelihood": Variable((), "there, from fresh runs of the filter"),
            "log_likelihood_se": Variable((), "its jackknife standard error"),
            "log_likelihood_again": Variable((), "from further runs, for a search chosen as best"),
            "log_likelihood_again_se": Variable((), "its jackknife standard error"),
            "theta": Variable(("iteration", "parameter"), "the swarm's mean after each pass"),
            "pass_log_likelihood": Variable(("iteration",), "of the perturbed model, in each pass"),
        }

    def _try_a_pass(self) -> None:
        with contextlib.suppress(TraceGivenUp):
            swarm = self.centre[:, None] + np.zeros(N)
            if self.runner.is_tracing:
                self._pass(swarm, 0, 2, self.filter_stream(0, 0))
        if self.runner.refusal:
            check_carrying(self._carrying(), self.centre, self.probe(), self.observations)

    def _profile_points(self) -> Floats:
        """On the unbounded scale. There is a row for each point, with NaN for what is free."""
        options, fitted = self.options, self.fitted
        ends = np.full((2, len(fitted.labels)), np.nan)
        if not (options.profile and options.profile_range):
            return ends[:1]
        if options.profile not in fitted.labels:
            raise InputError(
                f"study.profile takes a field of one number; {options.profile} is not."
            )
        k = fitted.labels.index(options.profile)
        ends[:, k] = low, high = options.profile_range
        if not fitted.low[k] < low < high < fitted.high[k]:
            raise InputError(
                f"study.profile_range must rise, and lie strictly between {fitted.low[k]:g} and "
                f"{fitted.high[k]:g}."
            )
        first, last = fitted.unbounded(ends)
        return np.linspace(first, last, options.profile_points)

    def _step_sd(self) -> Floats:
        given, steps = self.options.step_sd, np.where(self.is_initial, 1, len(self.observations))
        sd = _SPREAD_OF_A_PASS * self.units / np.sqrt(steps)
        if isinstance(given, float):
            sd[~self.is_initial] = given
        for name, value in given.items() if isinstance(given, dict) else ():
            if name not in self.fitted.fields:
                raise InputError(f"study.step_sd.{name} has no effect, as {name} is not fitted.")
            sd[self.fitted.places[name]] = value
        return sd * np.isnan(self.profile[0])

    def _carrying(self) -> Carrying:
        return Carrying(self.runner.model, self.fitted, self.shapes, self.method.guided)

    def _pass(self, swarm: Floats, number: int, steps: int, rng: Rng) -> tuple[Floats, float]:
        sd, swarm = self.step_sd * self.options.cooling ** (number / 50), swarm.copy()
        at_start = Walk(self.fitted.low, self.fitted.high, sd * self.is_initial)
        take_step(swarm, at_start, rng)
        walk, method = (
            at_start._replace(sd=sd * ~self.is_initial),
            self.method._replace(adjusted=False),
        )
        arguments = walk, method, swarm, as_vectors(self.observations[:steps]), rng
        if self.runner.is_tracing:
            return self.runner(self.needs, one_pass, *arguments)
        with np.errstate(all="ignore"):
            return one_pass(self._carrying(), *arguments)  # type: ignore[arg-type]

    def _begin(self, number: int, rng: Rng) -> State:
        options, point = self.options, self.profile[number % len(self.profile)]
        start = np.where(np.isnan(point), self.drawn_start(rng), point)
        return {
            "swarm": self.fitted.natural(start)[:, None] + np.zeros(options.n_particles),
            "means": np.tile(start, (options.passes + 1, 1)),
            "passes": np.full(options.passes + 1, np.nan),
            "evaluations": np.zeros(2 * options.evaluations),
            "done": np.array(0),
        }

    def _end_point(self, state: State) -> Floats:
        """The swarm still wanders, so its means over the last fifth of the passes are averaged."""
        return self.fitted.natural(state["means"][-max(1, self.options.passes // 5) :].mean(axis=0))

    def _evaluation(self, theta: Floats, rng: Rng, is_reported: bool = False) -> float:
        return self.log_likelihood(theta, self.options.particles_to_evaluate, rng, is_reported)

    def stage(self, n: int, number: int, state: State, deadline: float) -> dict[str, Any] | None:
        rng, passes = self.resumed_stream(0, number, state), self.options.passes
        if "done" not in state:
            state |= self._begin(number, rng)
        total = passes + len(state["evaluations"])
        for k in range(int(state["done"]), total):
            if k >= passes:
                state["evaluations"][k - passes] = self._evaluation(
                    self._end_point(state), rng, k == passes
                )
            elif self.step_sd.any():
                swarm, state["passes"][k + 1] = self._pass(state["swarm"], k, self.length(), rng)
                state["swarm"] = swarm
                state["means"][k + 1] = self.fitted.unbounded(swarm.T).mean(axis=0)
            if time.monotonic() > deadline and k + 1 < total:
                state["done"] = np.array(k + 1)
                self.pause(state, rng, (k + 1) / total)
                return None
        first, second = map(log_mean_exp, np.split(state["evaluations"], 2))
        if not np.isfinite(first[0]):
            raise ReplicateFailed(first[0], 0)
        return {
            "theta_final": self._end_point(state),
            "theta": self.fitted.natural(state["means"]),
            "pass_log_likelihood": state["passes"],
            **dict(zip(["log_likelihood", "log_likelihood_se"], first, strict=True)),
            **dict(zip(["log_likelihood_again", "log_likelihood_again_se"], second, strict=True)),
        }

    def rehearse(self, n: int, steps: int) -> float:
        options, rng = self.options, self.filter_stream(0, 0)
        if steps == 1:
            self._evaluation(self.centre, rng)
        self._pass(self._begin(0, rng)["swarm"], 0, steps, rng)
        return min(steps / self.length(), 1) / (options.passes + 2 * options.evaluations)

    def memory(self, n: int) -> int:
        largest = self.options.particles_to_evaluate
        return super().memory(largest) + 40 * self.options.n_particles * len(self.centre)


STUDY = Mle
