"""One step of the particle filter. Every filter, smoother and estimator is built on it."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from smcstudy.arrays import Floats, Indices, Rng, Values
from smcstudy.kernels.clouds import as_floats, gather, identity, per_particle
from smcstudy.kernels.jit import compiles_as, generic, helper, kernel, requires
from smcstudy.kernels.resampling import resample
from smcstudy.kernels.weights import Weights, exponentiate
from smcstudy.models.protocols import Adjusted, Distribution, Guided, Model, Moving

# The values of Method.mixing: α is the identity, is 1/N throughout, or is Method.alpha.
UNMIXED, UNIFORM, BY_MATRIX = range(3)


class Method(NamedTuple):
    """Which filter to run. All are one type, so one compilation serves them all."""

    scheme: int
    ess_threshold: float
    resamples_early: bool = False  # before the estimate is taken, and not after
    guided: bool = False
    adjusted: bool = False
    log_gamma: Floats = np.full(1, -np.inf)  # one for all times, or one for each
    tests_sum: bool = False
    max_redraws: int = 0
    mixing: int = UNMIXED
    alpha: Floats = np.ones((1, 1))  # cumulative along each row


class Cloud(NamedTuple):
    x: Floats
    log_weights: Floats
    weights: Weights
    parents: Indices  # in the cloud that this one came from
    resampled: bool  # whether the parents were chosen by weight
    equal: bool  # newly drawn or resampled, so that resampling would only add noise
    log_mass: float  # the weights' total on the scale of the likelihood
    log_likelihood: float  # log_mass as it was at the last observation
    redraws: int
    capped: bool


@helper
def has_failed(cloud: Cloud) -> bool:
    return not np.isfinite(cloud.log_mass)


@kernel
def equally_weighted(x: Floats, parents: Indices, log_mass: float, log_likelihood: float) -> Cloud:
    zeros = np.zeros(len(parents))
    weights = exponentiate(zeros)
    return Cloud(x, zeros, weights, parents, True, True, log_mass, log_likelihood, 0, False)


@helper
def drawn_from(law: Distribution, n: int, rng: Rng) -> Cloud:
    return equally_weighted(as_floats(law.sample(rng, n)), identity(n), 0.0, 0.0)


@generic
def start(model: Model, n: int, rng: Rng) -> Cloud:
    return drawn_from(model.initial(), n, rng)


@kernel
def resampled(scheme: int, cloud: Cloud, n: int, rng: Rng) -> Cloud:
    parents = resample(scheme, cloud.weights.relative, cloud.weights.total, n, rng)
    log_mass = cloud.log_mass + np.log(len(parents) / n)
    return equally_weighted(gather(cloud.x, parents), parents, log_mass, cloud.log_likelihood)


@helper
def is_due(method: Method, weights: Weights) -> bool:
    return method.ess_threshold >= 1 or weights.ess <= method.ess_threshold * len(weights.relative)


@generic
def step(model: Model, method: Method, cloud: Cloud, t: int, y: Values, rng: Rng) -> Cloud:
    """Select, move and weigh the cloud at time t - 1, to give the cloud at time t."""
    observed = is_observed(y)
    n = len(cloud.log_weights)
    if method.adjusted and observed:
        log_multipliers = _log_multipliers(model, t, cloud.x, y)
    else:
        log_multipliers = cloud.log_weights[:0]
    chosen, carried, log_unit, by_weight = _select(method, cloud, log_multipliers, rng)

    log_gamma = method.log_gamma[min(t, len(method.log_gamma)) - 1] if observed else -np.inf
    if method.tests_sum:
        log_gamma -= np.log(n)
    parents, log_prior, redraws = chosen, carried, 0
    while True:
        if method.mixing != UNMIXED:
            parents, log_prior = _mix(method, chosen, carried, rng)
        x = gather(cloud.x, parents) if by_weight or method.mixing != UNMIXED else cloud.x
        if method.guided and observed:
            x, log_weights = _guided_move(model, t, x, y, rng)
        else:
            x, log_weights = _usual_move(model, t, x, y, rng)
        weights = _weigh(log_weights, log_prior)
        log_increment = log_unit + weights.log_total
        too_unlikely = log_increment < log_gamma
        if not too_unlikely or redraws == method.max_redraws:
            break
        redraws += 1

    log_mass = cloud.log_mass + log_increment
    log_likelihood = log_mass if observed else cloud.log_likelihood
    return Cloud(
        x,
        log_weights,
        weights,
        parents,
        by_weight,
        False,
        log_mass,
        log_likelihood,
        redraws,
        bool(too_unlikely),
    )


@kernel
def _select(
    method: Method, cloud: Cloud, log_multipliers: Floats, rng: Rng
) -> tuple[Indices, Floats, float, bool]:
    """The parents, the log weights they hand on, the log of the unit those are in, and whether
    they were resampled. No log weights means all zero, and no multipliers all one.
    """
    n, adjusted = len(cloud.log_weights), len(log_multipliers) > 0
    weights = exponentiate(cloud.log_weights + log_multipliers) if adjusted else cloud.weights
    if not np.isfinite(weights.log_total):
        return identity(n), np.full(n, weights.log_total), 0.0, False
    if (cloud.equal and not adjusted) or not is_due(method, weights):
        return identity(n), cloud.log_weights - cloud.weights.log_total, 0.0, False
    parents = resample(method.scheme, weights.relative, weights.total, n, rng)
    log_unit = weights.log_total - cloud.weights.log_total - np.log(n)
    return (
        parents,
        -gather(log_multipliers, parents) if adjusted else log_multipliers,
        log_unit,
        True,
    )


@kernel
def _mix(method: Method, parents: Indices, carried: Floats, rng: Rng) -> tuple[Indices, Floats]:
    """Give particle i the parent of particle j, with probability α_ij."""
    n, size = len(parents), len(method.alpha)
    sources = np.empty(n, np.uint32)
    for i in range(n):
        u = rng.random()
        if method.mixing == UNIFORM:
            sources[i] = min(int(u * n), n - 1)
        else:
            low, high = 0, size - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (
                    (low, middle) if u < method.alpha[i % size, middle] else (middle + 1, high)
                )
            sources[i] = i - i % size + low
    mixed = np.empty(n, np.uint32)
    for i in range(n):
        mixed[i] = parents[sources[i]]
    return mixed, gather(carried, sources) if len(carried) else carried


@kernel
def _weigh(log_weights: Floats, carried: Floats) -> Weights:
    """Add the carried weights in, in place. A particle that is dead stays so, wherever it goes."""
    for i in range(len(carried)):
        log_weights[i] = carried[i] + (log_weights[i] if carried[i] > -np.inf else 0.0)
    return exponentiate(log_weights)


@helper
def _blind_move(model: Model, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    n = x.shape[-1]
    moved = as_floats(model.transition(t, x).sample(rng, n))
    if not is_observed(y):
        return moved, np.zeros(n)
    return moved, per_particle(model.observation(t, moved).logpdf(y), n)


@requires("move", otherwise=_blind_move)
def _usual_move(model: Moving, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    if not is_observed(y):
        return as_floats(model.transition(t, x).sample(rng, x.shape[-1])), np.zeros(x.shape[-1])
    moved, log_weights = model.move(t, x, y, rng)
    return as_floats(moved), per_particle(log_weights, x.shape[-1])


@requires("proposal", otherwise=lambda model, t, x, y, rng: (x, np.empty(0)))
def _guided_move(model: Guided, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    proposal = model.proposal(t, x, y)
    moved = as_floats(proposal.sample(rng, x.shape[-1]))
    log_ratio = model.transition(t, x).logpdf(moved) - proposal.logpdf(moved)
    return moved, log_ratio + model.observation(t, moved).logpdf(y)


@requires("log_adjustment", otherwise=lambda model, t, x, y: np.empty(0))
def _log_multipliers(model: Adjusted, t: int, x: Floats, y: Values) -> Floats:
    return per_particle(model.log_adjustment(t, x, y), x.shape[-1])


def is_observed(y: Values) -> bool:
    return not np.isnan(y).all()


@compiles_as(is_observed)
def _is_observed(y: Any) -> Any:
    def any_channel(y: Floats) -> bool:
        seen = False
        for value in y:
            seen |= not np.isnan(value)
        return seen

    return any_channel if isinstance(y, types.Array) else lambda y: not np.isnan(y)
