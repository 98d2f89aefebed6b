"""The moves that follow from a model's laws. Filters run them, and the tracer traces them."""

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import helper
from smcstudy.kernels.clouds import as_floats, per_particle
from smcstudy.modelling.protocols import Guided, Model


@helper
def predicted(model: Model, t: int, x: Floats, rng: Rng) -> Floats:
    return as_floats(model.transition(t, x).sample(rng, x.shape[-1]))


def blind_move(model: Model, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    """The particles moved by the transition, and their log weights."""
    moved = predicted(model, t, x, rng)
    return moved, per_particle(model.observation(t, moved).logpdf(y), x.shape[-1])


@helper
def guided_move(model: Guided, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
    proposal = model.proposal(t, x, y)
    moved = as_floats(proposal.sample(rng, x.shape[-1]))
    log_ratio = model.transition(t, x).logpdf(moved) - proposal.logpdf(moved)
    return moved, log_ratio + model.observation(t, moved).logpdf(y)
