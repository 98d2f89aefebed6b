"""Moving the chosen particles on by one step, and weighing them by the observation."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Indices, Rng, Values
from smcstudy.compiler.jit import helper, inlined, requires
from smcstudy.filters.method import UNMIXED, Method
from smcstudy.filters.mixing import mixed
from smcstudy.filters.selection import Selection
from smcstudy.kernels.clouds import as_floats, gather, is_observed, per_particle
from smcstudy.kernels.weights import Weighed, weighed
from smcstudy.modelling.moves import blind_move, guided_move, predicted
from smcstudy.modelling.protocols import Model, Moving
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
    is_new = chosen.by_weight or method.mixing != UNMIXED
    parents = chosen.parents if is_new else chosen.parents[:0]
    children = _propagated(model, method.guided, t, x, parents, chosen.log_weights, y, rng)
    return Moved(children, chosen.parents, chosen.log_unit + children.weights.log_total)


@helper
def by_its_methods(
    model: Model, guided: bool, t: int, x: Floats, parents: Indices, y: Values, rng: Rng
) -> tuple[Floats, Floats]:
    x = gather(x, parents) if len(parents) else x
    if not is_observed(y):
        return predicted(model, t, x, rng), np.zeros(x.shape[-1])
    return _guided_move(model, t, x, y, rng) if guided else _usual_move(model, t, x, y, rng)


def _in_turn(
    model: Model,
    guided: bool,
    t: int,
    x: Floats,
    parents: Indices,
    carried: Floats,
    y: Values,
    rng: Rng,
) -> Weighed:
    x, log_weights = by_its_methods(model, guided, t, x, parents, y, rng)
    return weighed(x, log_weights, carried)


@requires("propagated", otherwise=_in_turn)
def _propagated(
    model: Traced,
    guided: bool,
    t: int,
    x: Floats,
    parents: Indices,
    carried: Floats,
    y: Values,
    rng: Rng,
) -> Weighed:
    """The parents' children. With no parents, each particle has one child."""
    return model.propagated(t, x, parents, carried, y, rng)


@requires("move", otherwise=blind_move)
def _usual_move(model: Moving, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    moved, log_weights = model.move(t, x, y, rng)
    return as_floats(moved), per_particle(log_weights, x.shape[-1])


_guided_move = requires("proposal", otherwise=lambda model, t, x, y, rng: (x, np.empty(0)))(
    guided_move
)
