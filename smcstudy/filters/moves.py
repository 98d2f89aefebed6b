"""Moving the chosen particles on by one step, and weighing them by the observation."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Indices, Rng, Values
from smcstudy.compiler.jit import generic, inlined, requires
from smcstudy.filters.method import UNMIXED, Method
from smcstudy.filters.mixing import mixed
from smcstudy.filters.selection import Selection
from smcstudy.kernels.clouds import as_floats, gather, is_observed, per_particle
from smcstudy.kernels.weights import Weighed, weighed
from smcstudy.modelling.moves import blind_move, guided_move, predicted
from smcstudy.modelling.protocols import Guided, Model, Moving
from smcstudy.tracing.driver import Traced


class Moved(NamedTuple):
    children: Weighed
    parents: Indices
    log_likelihood: float  # of this observation, given the earlier ones


@inlined
def moved_and_weighed(
    model: Model, method: Method, x: Floats, chosen: Selection, t: int, y: Values, rng: Rng
) -> Moved:
    if method.mixing != UNMIXED:
        chosen = mixed(method, chosen, rng)
    children = _propagated(model, method, x, chosen, t, y, rng)
    return Moved(children, chosen.parents, chosen.log_unit + children.weights.log_total)


@inlined
def _new_parents(method: Method, chosen: Selection) -> Indices:
    """None, if each particle has just one child."""
    return chosen.parents if chosen.by_weight or method.mixing != UNMIXED else chosen.parents[:0]


@generic
def by_its_methods(
    model: Model, guided: bool, t: int, x: Floats, parents: Indices, y: Values, rng: Rng
) -> tuple[Floats, Floats]:
    x = gather(x, parents) if len(parents) else x
    if not is_observed(y):
        return predicted(model, t, x, rng), np.zeros(x.shape[-1])
    return _guided_move(model, t, x, y, rng) if guided else _usual_move(model, t, x, y, rng)


def _in_turn(
    model: Model, method: Method, x: Floats, chosen: Selection, t: int, y: Values, rng: Rng
) -> Weighed:
    x, logs = by_its_methods(model, method.guided, t, x, _new_parents(method, chosen), y, rng)
    return weighed(x, logs, chosen.log_weights)


@requires("propagated", otherwise=_in_turn)
def _propagated(
    model: Traced, method: Method, x: Floats, chosen: Selection, t: int, y: Values, rng: Rng
) -> Weighed:
    return model.propagated(t, x, _new_parents(method, chosen), chosen.log_weights, y, rng)


@requires("move", otherwise=blind_move)
def _usual_move(model: Moving, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    moved, log_weights = model.move(t, x, y, rng)
    return as_floats(moved), per_particle(log_weights, x.shape[-1])


@requires("proposal", otherwise=lambda model, t, x, y, rng: (x, np.empty(0)))
def _guided_move(model: Guided, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    return guided_move(model, t, x, y, rng)
