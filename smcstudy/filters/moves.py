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
    if chosen.by_weight or method.mixing != UNMIXED:
        x = gather(x, chosen.parents)
    if not is_observed(y):
        x, log_weights = _predicted(model, t, x, rng), np.zeros(x.shape[-1])
    elif method.guided:
        x, log_weights = _guided_move(model, t, x, y, rng)
    else:
        x, log_weights = _usual_move(model, t, x, y, rng)
    weights = _weigh(log_weights, chosen.log_weights)
    return Moved(x, log_weights, weights, chosen.parents, chosen.log_unit + weights.log_total)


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
