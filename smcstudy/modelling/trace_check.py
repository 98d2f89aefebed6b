"""Checks a traced model against the same model in plain Python, on the same draws.

Symbols do not behave as numbers in every way, and code can tell: by `str(t)`, say, or in a `try`.
Such a trace may be right at first and wrong from some time on.
"""

import contextlib
from typing import Any

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.kernels.clouds import as_rows
from smcstudy.kernels.draws import stream
from smcstudy.modelling.binding import own
from smcstudy.modelling.generators import DrawingInBulk
from smcstudy.modelling.inspection import Probe
from smcstudy.modelling.traced import Needs, TracedModel, estimated_method, move_of
from smcstudy.tracing.driver import one_step

# Of a larger cloud, so many particles are compared. They are all treated alike.
_COMPARED = 500


def _are_close(pairs: list[list[Floats]]) -> bool:
    """Each pair holds what the trace gave, and what Python gave."""
    ours, expected = map(np.vstack, zip(*pairs, strict=True))
    scale = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(axis=1, keepdims=True)
    return bool(np.isclose(ours, expected, 1e-6, 1e-9 * scale + 1e-12, equal_nan=True).all())


def _with_carried(x: Floats, model: Any, needs: Needs) -> Floats:
    """As the trace holds a cloud: the state's rows, and then the parameters that it carries."""
    n, values = x.shape[-1], [np.ravel(getattr(own(model), name)) for name in needs.carried]
    return np.vstack([x, *(each[:, None] + np.zeros(n) for each in values)])


def agrees_with_python(
    found: TracedModel, probe: Probe, needs: Needs, n: int, times: list[int]
) -> bool:
    """On n particles. Each time's step is from the same cloud, so that no rounding builds up."""
    model, traced = probe.model, found.model
    plain, move = DrawingInBulk(model), move_of(model, needs)
    ours, theirs = stream(0, "check"), stream(0, "check")
    pairs: list[list[Floats]] = []

    def note(*pair: Any) -> None:
        pairs.append([as_rows(each, n)[:, :: max(1, n // _COMPARED)].copy() for each in pair])

    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        x = np.array(plain.initial().sample(theirs, n), float)
        rows, size = _with_carried(x, model, needs), x.size // n
        note(traced.started(rows.copy(), ours)[:size], x)
        for t in times:
            y = probe.ys[..., t % probe.ys.shape[-1]].copy()[()]
            moved, log_weights = one_step(traced, t, rows, np.ravel(y), ours)
            for pair in zip((moved[:size], log_weights), move(plain, t, x, y, theirs), strict=True):
                note(*pair)
            if needs.adjusted:
                adjustment = traced.log_adjustment(t, rows, np.ravel(y))
                note(adjustment, np.zeros(n) + model.log_adjustment(t, x, y))
            if t == 1:  # the initial cloud may have no spread
                x, rows = moved[:size].reshape(x.shape), moved
        if name := estimated_method(model, needs):
            note(traced.test_function(rows), getattr(model, name)(x))
        return _are_close(pairs)
    return False
