"""Moving the chosen particles on by one step, and weighing them by the observation."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Indices, Rng, Values
from smcstudy.compiler.jit import helper, kernel, requires
from smcstudy.filters.method import UNMIXED, Method
from smcstudy.filters.mixing import mixed
from smcstudy.filters.selection import Selection
from smcstudy.kernels.clouds import as_floats, gather, is_observed, per_particle
from smcstudy.kernels.weights import Weights, exponentiate
from smcstudy.modelling.protocols import Guided, Model, Moving
from smcstudy.tracing.driver import Traced


class Moved(NamedTuple):
    x: Floats
    log_weights: Floats
    weights: Weights
    parents: Indices
    log_likelihood: float  # of this observation, given the earlier ones


@helper
def moved_and_weighed(
    model: Model, method: Method, x: Floats, chosen: Selection, t: int, y: Values, rng: Rng
) -> Moved:
    if method.mixing != UNMIXED:
        chosen = mixed(method, chosen, rng)
    is_new = chosen.by_weight or method.mixing != UNMIXED
    parents = chosen.parents if is_new else chosen.parents[:0]
    x, log_weights = _propagated(model, method.guided, t, x, parents, y, rng)
    weights = _weigh(log_weights, chosen.log_weights)
    return Moved(x, log_weights, weights, chosen.parents, chosen.log_unit + weights.log_total)


def by_its_methods(
    model: Model, guided: bool, t: int, x: Floats, parents: Indices, y: Values, rng: Rng
) -> tuple[Floats, Floats]:
    x = gather(x, parents) if len(parents) else x
    if not is_observed(y):
        return _predicted(model, t, x, rng), np.zeros(x.shape[-1])
    return _guided_move(model, t, x, y, rng) if guided else _usual_move(model, t, x, y, rng)


@requires("propagated", otherwise=by_its_methods)
def _propagated(
    model: Traced, guided: bool, t: int, x: Floats, parents: Indices, y: Values, rng: Rng
) -> tuple[Floats, Floats]:
    """The parents' children and their log weights. With no parents, each particle has one child."""
    return model.propagated(t, x, parents, y, is_observed(y), rng)


@helper
def _predicted(model: Model, t: int, x: Floats, rng: Rng) -> Floats:
    return as_floats(model.transition(t, x).sample(rng, x.shape[-1]))


@helper
def _blind_move(model: Model, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    moved = _predicted(model, t, x, rng)
    return moved, per_particle(model.observation(t, moved).logpdf(y), x.shape[-1])


@requires("move", otherwise=_blind_move)
def _usual_move(model: Moving, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    moved, log_weights = model.move(t, x, y, rng)
    return as_floats(moved), per_particle(log_weights, x.shape[-1])


@requires("proposal", otherwise=lambda model, t, x, y, rng: (x, np.empty(0)))
def _guided_move(model: Guided, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    proposal = model.proposal(t, x, y)
    moved = as_floats(proposal.sample(rng, x.shape[-1]))
    log_ratio = model.transition(t, x).logpdf(moved) - proposal.logpdf(moved)
    return moved, log_ratio + model.observation(t, moved).logpdf(y)


@kernel
def _weigh(log_weights: Floats, carried: Floats) -> Weights:
    """Add the carried weights in, in place. A particle that is dead stays so, wherever it goes."""
    for i in range(len(carried)):
        log_weights[i] = carried[i] + (log_weights[i] if carried[i] > -np.inf else 0.0)
    return exponentiate(log_weights)
