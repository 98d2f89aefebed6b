"""Checks a traced model against the same model in plain Python, on the same draws."""

import contextlib
from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.kernels.draws import stream
from smcstudy.modelling.binding import own
from smcstudy.modelling.generators import DrawingInBulk
from smcstudy.modelling.traced import Needs, TracedModel, move_of
from smcstudy.tracing.driver import two_steps


def _in_python(model: Any, needs: Needs, y: Values, n: int, rng: Rng) -> tuple[Floats, Floats]:
    plain = DrawingInBulk(model)
    x = np.array(plain.initial().sample(rng, n), float)
    for t in (1, 2):
        x, log_weights = move_of(model, needs)(plain, t, x, y, rng)
    return np.reshape(x, (-1, n)), log_weights


def _is_close(ours: Floats, expected: Floats) -> bool:
    scale = np.max(np.abs(np.nan_to_num(expected, posinf=0, neginf=0)))
    return np.allclose(ours, expected, rtol=1e-6, atol=1e-9 * scale, equal_nan=True)


def agrees_with_python(found: TracedModel, model: Any, needs: Needs, y: Values, n: int) -> bool:
    """Over two steps. Code may branch on the size of the cloud, so each size is tried."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        x, log_weights = _in_python(model, needs, y, n, stream(0, "check"))
        values = [np.ravel(getattr(own(model), name)) for name in needs.carried]
        first = np.concatenate([np.zeros(len(x)), *values])[:, None] + np.zeros(n)
        ours = two_steps(found.model, first, np.ravel(y).astype(float), stream(0, "check"))
        return _is_close(ours[0][: len(x)], x) and _is_close(ours[1], log_weights)
    return False
