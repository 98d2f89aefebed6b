"""Draws a record of states and observations from a model."""

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.compiler.jit import generic
from smcstudy.kernels.clouds import as_floats, copy_into
from smcstudy.modelling.protocols import Model


@generic
def simulate(model: Model, length: int, rng: Rng) -> tuple[Floats, Floats]:
    """The states at times 1..T, of shape (T, d), and the observations, (T, channels)."""
    x = as_floats(model.initial().sample(rng, 1))
    states, observations = np.empty((length, x.size)), np.empty((length, 0))
    for t in range(1, length + 1):
        x = as_floats(model.transition(t, x).sample(rng, 1))
        y = as_floats(model.observation(t, x).sample(rng, 1))
        if t == 1:
            observations = np.empty((length, y.size))
        copy_into(states[t - 1], x.ravel())
        copy_into(observations[t - 1], y.ravel())
    return states, observations
