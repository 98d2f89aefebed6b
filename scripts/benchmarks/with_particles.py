"""The entry of `particles`: its state-space models, its collectors, and multiSMC."""

import json
import sys
import time
from typing import Any

import numpy as np
import particles
from particles import collectors, distributions, mcmc, state_space_models

from scripts.benchmarks.serving import Batch, serve, use_one_core


class Predicted(distributions.ProbDist):
    """The law of X_1, which is where `particles` starts."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def rvs(self, size: int) -> np.ndarray:
        return self.model.PX(0, self.model.before().rvs(size=size)).rvs(size=size)


class Model(state_space_models.StateSpaceModel):
    def PX0(self) -> Any:
        return Predicted(self)


class Growth(Model):
    def before(self) -> Any:
        return distributions.Normal(scale=np.sqrt(self.initial_var))

    def PX(self, t: int, xp: np.ndarray) -> Any:
        drift = xp / 2 + 25 * xp / (1 + xp * xp) + 8 * np.cos(1.2 * t)
        return distributions.Normal(drift, np.sqrt(self.state_var))

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> Any:
        return distributions.Normal(x * x / 20, np.sqrt(self.obs_var))


class StochasticVolatility(Model):
    def before(self) -> Any:
        return distributions.Normal(scale=np.sqrt(self.sigma2 / (1 - self.phi**2)))

    def PX(self, t: int, xp: np.ndarray) -> Any:
        return distributions.Normal(self.phi * xp, np.sqrt(self.sigma2))

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> Any:
        return distributions.Normal(scale=np.sqrt(self.beta2) * np.exp(x / 2))

    def add_func(self, t: int, xp: np.ndarray | None, x: np.ndarray) -> np.ndarray:
        if xp is None:
            # X_0 is out of reach here, so its moments given X_1 stand in.
            before, spread = self.phi * x, self.sigma2
        else:
            before, spread = xp, 0.0
        terms = np.empty((len(before), 4))
        terms[:, 0], terms[:, 1], terms[:, 2] = before * before + spread, before * x, x * x
        terms[:, 3] = self.y[t] ** 2 * np.exp(-x)
        return terms


class LinearGaussian(Model):
    def before(self) -> Any:
        return distributions.MvNormal(self.initial_mean, cov=self.initial_cov)

    def PX(self, t: int, xp: np.ndarray) -> Any:
        return distributions.MvNormal(xp @ self.transition_matrix.T, cov=self.state_cov)

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> Any:
        return distributions.MvNormal(x @ self.observation_matrix.T, cov=self.obs_cov)


def mean(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    return weights @ x


def means_of(run: particles.SMC) -> np.ndarray:
    return np.array(run.summaries.moments)


def settings(task: dict[str, Any]) -> dict[str, Any]:
    values = {k: np.array(v) if isinstance(v, list) else v for k, v in task["parameters"].items()}
    model = globals()[task["model"]](y=np.array(task["observations"]), **values)
    return {
        "fk": state_space_models.Bootstrap(model, model.y),
        "N": task["n"],
        "resampling": task["resampling"],
        "ESSrmin": 1.1,
    }


def prepare(task: dict[str, Any]) -> list[Batch]:
    options, smooths = settings(task), task.get("smooths")

    def once() -> list[np.ndarray]:
        collector = collectors.Online_smooth_ON2() if smooths else collectors.Moments(mom_func=mean)
        run = particles.SMC(collect=[collector], **options)
        run.run()
        return [run.summaries.online_smooth_ON2[-1] / run.t if smooths else means_of(run)]

    def with_paths() -> list[np.ndarray]:
        run = particles.SMC(store_history=True, **options)
        run.run()
        return [np.mean(run.hist.backward_sampling_mcmc(task["paths"]), axis=1)]

    return [with_paths if "paths" in task else once]


def whole_study(task: dict[str, Any]) -> list[float]:
    """The median over time of the L2 error, at each N."""
    runs = particles.multiSMC(
        nruns=task["replicates"],
        nprocs=task["workers"],
        out_func=means_of,
        collect=[collectors.Moments(mom_func=mean)],
        **settings(task),
    )
    errors = [
        [run["output"] - task["reference"] for run in runs if run["N"] == n] for n in task["n"]
    ]
    return np.median(np.sqrt(np.mean(np.square(errors), axis=1)), axis=1).tolist()


class Unbounded(state_space_models.StateSpaceModel):
    def PX0(self) -> Any:
        return distributions.Normal(scale=np.exp(self.noise) * np.cosh(self.memory))

    def PX(self, t: int, xp: np.ndarray) -> Any:
        return distributions.Normal(np.tanh(self.memory) * xp, np.exp(self.noise))

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> Any:
        return distributions.Normal(scale=np.exp(self.scale + x / 2))


def chain(task: dict[str, Any]) -> dict[str, Any]:
    laws = {name: distributions.Normal(*pair) for name, pair in task["prior"].items()}
    sampler = mcmc.PMMH(
        ssm_cls=Unbounded,
        prior=distributions.StructDist(laws),
        data=np.array(task["observations"]),
        Nx=task["n"],
        niter=task["iterations"],
    )
    began = time.process_time()
    sampler.run()
    theta = [sampler.chain.theta[name].tolist() for name in laws]
    return {"seconds": time.process_time() - began, "theta": theta}


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps({"study": whole_study, "chain": chain}[sys.argv[1]](json.load(sys.stdin))))
    else:
        use_one_core()
        serve(prepare)
