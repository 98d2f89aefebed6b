"""Draws a record of states and observations from a model."""

from functools import partial
from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.compiler.jit import compiles_as, generic
from smcstudy.errors import InputError
from smcstudy.kernels.clouds import as_floats, copy_into
from smcstudy.kernels.draws import stream
from smcstudy.modelling.binding import Bound, note_observation
from smcstudy.modelling.domains import OutOfRange, checking_ranges
from smcstudy.modelling.inspection import Probe
from smcstudy.modelling.protocols import Model
from smcstudy.modelling.runner import Runner

DEFAULT_LENGTH = 250
# So many steps are drawn in plain Python sooner than their sampler is compiled.
_NOT_WORTH_COMPILING = 50_000


def _note(model: Any, t: int, y: Floats) -> None:
    """A bound model keeps each observation, to be the next step's `u.previous`."""
    if isinstance(model, Bound):
        note_observation(model.tables, t, y)


@compiles_as(_note)
def _compiled_note(model: Any, t: Any, y: Any) -> Any:
    if issubclass(model.instance_class, Bound):
        return lambda model, t, y: note_observation(model.tables, t, y)
    return lambda model, t, y: None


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
        _note(model, t, observations[t - 1])
    return states, observations


def simulated(
    runner: Runner, probe: Probe, length: int, seed: int, number: int | None = None
) -> tuple[Floats, Floats]:
    """One replicate's own record, or with no number the one that all share. It is checked."""
    model, labels = runner.model, () if number is None else (number,)
    steps = length * max(1, len(model.tables.substeps) // length if isinstance(model, Bound) else 1)
    is_brief = steps * (1 + (number or 0)) < _NOT_WORTH_COMPILING
    with probe.trying("transition or observation"):
        draw = simulate if is_brief else partial(runner, simulate)
        states, table = draw(model, length, stream(seed, "data", *labels))
    if not np.isfinite(states).all() or np.isinf(table).any() or np.isnan(table).all():
        with probe.trying("transition or observation", only=OutOfRange), checking_ranges():
            simulate(model, length, stream(seed, "data", *labels))
    if not np.isfinite(states).all() or np.isinf(table).any():
        raise InputError(
            "The simulated record overflows or is NaN. Check the model's parameters, or shorten "
            "data.length."
        )
    return states, table
