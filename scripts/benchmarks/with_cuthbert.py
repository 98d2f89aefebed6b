"""The entry of `cuthbert`: compiled whole, keeping the means alone, with and without vmap."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib import resampling
from jax import numpy as jnp
from jax import random
from jax.scipy.stats import norm

from scripts.benchmarks.serving import Batch, serve, use_one_core

Pieces = tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any]]


def growth(state_var: float, obs_var: float, initial_var: float) -> Pieces:
    def move(key: Any, x: Any, given: Any) -> Any:
        drift = x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(1.2 * given[0])
        return drift + np.sqrt(state_var) * random.normal(key)

    return (
        lambda key: np.sqrt(initial_var) * random.normal(key),
        move,
        lambda _, x, given: norm.logpdf(given[1], x * x / 20, np.sqrt(obs_var)),
    )


def volatility(phi: float, sigma2: float, beta2: float) -> Pieces:
    constant = np.log(2 * np.pi * beta2)
    return (
        lambda key: np.sqrt(sigma2 / (1 - phi**2)) * random.normal(key),
        lambda key, x, _: phi * x + np.sqrt(sigma2) * random.normal(key),
        lambda _, x, given: -0.5 * (given[1] ** 2 / beta2 * jnp.exp(-x) + x + constant),
    )


def linear_gaussian(**given: Any) -> Pieces:
    p = {name: np.array(value) for name, value in given.items()}
    first, noise, root = (np.linalg.cholesky(p[f"{k}_cov"]) for k in ("initial", "state", "obs"))
    whitener, size = np.linalg.inv(root), (len(first),)
    constant = np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum()

    def weigh(_: Any, x: Any, given: Any) -> Any:
        residual = whitener @ (given[1] - p["observation_matrix"] @ x)
        return -0.5 * residual @ residual - constant

    return (
        lambda key: p["initial_mean"] + first @ random.normal(key, size),
        lambda key, x, _: p["transition_matrix"] @ x + noise @ random.normal(key, size),
        weigh,
    )


MODELS = {"Growth": growth, "StochasticVolatility": volatility, "LinearGaussian": linear_gaussian}


def prepare(task: dict[str, Any]) -> list[Batch]:
    scheme = getattr(resampling, task["resampling"]).resampling
    method = build_filter(*MODELS[task["model"]](**task["parameters"]), task["n"], scheme)
    y = jnp.array(task["observations"])
    inputs, seeds = (jnp.arange(len(y)), y), itertools.count()

    def step(state: Any, given_and_key: Any) -> tuple[Any, Any]:
        state = method.filter_combine(
            state, method.filter_prepare(given_and_key[0], key=given_and_key[1])
        )
        return state, jax.nn.softmax(state.log_weights) @ state.particles

    def run(key: Any) -> tuple[Any, Any]:
        keys = random.split(key, len(y) + 1)
        first = method.init_prepare(key=keys[0])._replace(model_inputs=(inputs[0][0], y[0]))
        last, means = jax.lax.scan(step, first, (inputs, keys[1:]))
        return means, last.log_normalizing_constant

    alone, together = jax.jit(run), jax.jit(jax.vmap(run))
    size = max(2, 20_000 // task["n"])
    return [
        lambda: [np.asarray(alone(random.key(next(seeds)))[0])],
        lambda: np.asarray(together(random.split(random.key(next(seeds)), size))[0]),
    ]


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    serve(prepare)
