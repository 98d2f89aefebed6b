"""One step of the particle filter. Every filter, smoother and estimator is built on it."""

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import inlined, requires
from smcstudy.filters.cloud import Cloud
from smcstudy.filters.method import Method
from smcstudy.filters.moves import moved_and_weighed
from smcstudy.filters.robust import is_too_unlikely
from smcstudy.filters.selection import select
from smcstudy.kernels.clouds import is_observed, per_particle
from smcstudy.modelling.protocols import Adjusted, Model


@inlined
def step(model: Model, method: Method, cloud: Cloud, t: int, y: Values, rng: Rng) -> Cloud:
    """Select, move and weigh the cloud at time t - 1, to give the cloud at time t."""
    n, looks_ahead = len(cloud.log_weights), method.adjusted and is_observed(y)
    multipliers = _log_multipliers(model, t, cloud.x, y) if looks_ahead else cloud.log_weights[:0]
    chosen = select(method, cloud, multipliers, rng)

    redraws = 0
    while True:
        moved = moved_and_weighed(model, method, cloud.x, chosen, t, y, rng)
        is_unlikely = is_too_unlikely(method, moved, n, t, y)
        if not is_unlikely or redraws == method.max_redraws:
            break
        redraws += 1

    log_mass = cloud.log_mass + moved.log_likelihood
    return Cloud(
        x=moved.children.x,
        log_weights=moved.children.log_weights,
        weights=moved.children.weights,
        means=moved.children.means,
        parents=moved.parents,
        resampled=chosen.by_weight,
        equal=False,
        log_mass=log_mass,
        log_likelihood=log_mass if is_observed(y) else cloud.log_likelihood,
        redraws=redraws,
        capped=is_unlikely,
    )


@requires("log_adjustment", otherwise=lambda model, t, x, y: np.empty(0))
def _log_multipliers(model: Adjusted, t: int, x: Floats, y: Values) -> Floats:
    return per_particle(model.log_adjustment(t, x, y), x.shape[-1])
