"""The options of study=pmmh, and one chain of it."""

import time
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from smcstudy.arrays import Floats, Rng
from smcstudy.errors import InputError
from smcstudy.estimation.pmmh import Chain, Posterior, iterate
from smcstudy.layout import ReplicateFailed, State, Variable
from smcstudy.modelling.binding import own
from smcstudy.modelling.messages import describe_error
from smcstudy.options import Count, Counts, Whole
from smcstudy.studies.shared.fitting import FittingOptions, FittingStudy
from smcstudy.studies.shared.with_model import Setting

_TRIED_STARTS, _RUNS_FOR_NOISE, _FIRST_STEP = 200, 30, 0.1


class PmmhOptions(FittingOptions):
    n_particles: Counts
    iterations: Annotated[Count, Field(ge=10)]
    warm_up: Whole


class Pmmh(FittingStudy):
    Options = PmmhOptions
    options: PmmhOptions

    def __init__(self, options: PmmhOptions, setting: Setting) -> None:
        super().__init__(options, setting, options.estimate or [], options.n_particles)
        self._check_prior()
        self.coords["iteration"] = np.arange(1, options.iterations + 1)
        self.variables = {
            "theta": Variable(("iteration", "parameter"), "the chain, after its warm-up"),
            "log_likelihood": Variable(("iteration",), "the estimate that the chain holds"),
            "acceptance_rate": Variable((), "after the warm-up"),
            "log_likelihood_sd": Variable((), "of fresh estimates at the chain's median"),
            "invalid_proposals": Variable((), "refused because their likelihood was NaN"),
        }

    @cached_property
    def prior(self) -> dict[str, Any]:
        return own(self.runner.model).prior()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "prior"}

    def _log_priors(self, theta: Floats) -> dict[str, float]:
        with np.errstate(all="ignore"):
            values = self.fitted.by_field(theta).items()
            return {name: np.add.reduce(self.prior[name].logpdf(v), None) for name, v in values}

    def log_prior(self, theta: Floats) -> float:
        return sum(self._log_priors(theta).values())

    def _check_prior(self) -> None:
        model, fields = self.runner.name, self.fitted.fields
        example = f'such as {{"{fields[0]}": Normal(0.0, 1.0)}}'
        if not callable(getattr(own(self.runner.model), "prior", None)):
            raise InputError(
                f"study=pmmh needs a prior, and {model} has none. Give it a method `prior` that "
                f"returns a law for each fitted field, {example}."
            )
        try:
            laws = self.prior if isinstance(self.prior, dict) else {}
            if lacking := [name for name in fields if not hasattr(laws.get(name), "logpdf")]:
                raise InputError(
                    f"{model}.prior has no law for {lacking[0]}. Return one for each fitted "
                    f"field, {example}."
                )
            densities = self._log_priors(self.centre)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{model}.prior failed: {describe_error(error)}.") from None
        for name in (name for name in fields if not np.isfinite(densities[name])):
            raise InputError(
                f"The chains would start where the prior of {name} has no density. Set "
                f"study.start.{name}, or mend {model}.prior."
            )

    def _first_chain(self, posterior: Posterior, rng: Rng) -> Chain:
        length = self.options.warm_up + self.options.iterations + 1
        for _ in range(_TRIED_STARTS):
            log_density, log_likelihood = posterior.at(z := self.drawn_start(rng), rng)
            if np.isfinite(log_density):
                draws, root = np.tile(z, (length, 1)), np.diag(_FIRST_STEP * self.units)
                return Chain(draws, np.full(length, log_likelihood), log_density, root)
        raise ReplicateFailed(log_likelihood, 0)

    def stage(self, n: int, number: int, state: State, deadline: float) -> dict[str, Any] | None:
        rng, warm_up = self.resumed_stream(n, number, state), self.options.warm_up
        posterior = Posterior(
            self.fitted, self.log_prior, lambda theta, rng: self.log_likelihood(theta, n, rng)
        )
        held: Any = {name: state[name][()] for name in Chain.__dataclass_fields__ if name in state}
        chain = Chain(**held) if held else self._first_chain(posterior, rng)
        while chain.done < (total := len(chain.z) - 1):
            iterate(chain, posterior, warm_up, rng)
            if time.monotonic() > deadline and chain.done < total:
                state |= {name: np.asarray(value) for name, value in vars(chain).items()}
                self.pause(state, rng, chain.done / total)
                return None
        theta = self.fitted.natural(chain.z[warm_up + 1 :])
        middle = np.median(theta, axis=0)
        fresh = np.array(
            [self.log_likelihood(middle, n, rng, k == 0) for k in range(_RUNS_FOR_NOISE)]
        )
        return {
            "theta": theta,
            "log_likelihood": chain.log_likelihoods[warm_up + 1 :],
            "acceptance_rate": np.mean(np.diff(chain.z[warm_up:, 0]) != 0),
            "log_likelihood_sd": fresh.std(ddof=1) if np.isfinite(fresh).all() else np.inf,
            "invalid_proposals": chain.invalid,
        }

    def rehearse(self, n: int, steps: int) -> float:
        self.log_likelihood(self.centre, n, self.filter_stream(n, 0))
        return 1 / (self.options.warm_up + self.options.iterations)


STUDY = Pmmh
