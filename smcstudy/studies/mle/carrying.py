"""What a model does with a fitted field: where it reads it, and whether it takes one for each."""

from typing import Any

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.errors import InputError
from smcstudy.estimation.fitted import Fitted
from smcstudy.estimation.if2 import Carrying
from smcstudy.kernels.draws import stream
from smcstudy.model_checks.inspection import Probe
from smcstudy.modelling.binding import own, rebound
from smcstudy.modelling.messages import describe_error
from smcstudy.runners.engine import Needs
from smcstudy.runners.plain import Plain
from smcstudy.tracing.programs import START

_EVERYONE = np.empty(0, np.uint32)


def _step(engine: Any, t: int, x: Floats, observations: Floats, rng: Any) -> tuple[Floats, Floats]:
    y = np.ravel(observations[t - 1])
    return engine.propagated(t, x.copy(), _EVERYONE, np.empty(0), y, rng)[:2]


def _outcomes(model: Any, probe: Probe, observations: Floats, times: np.ndarray) -> Floats:
    """Of a step from one cloud at each time, on the same draws whatever the parameters."""
    rng = stream(0, "check")
    plain, x = Plain(model, Needs(), probe.shapes), np.atleast_2d(probe.x1)
    steps = (_step(plain, t, x, observations, rng) for t in times.tolist())
    return np.concatenate([np.ravel(part) for step in steps for part in step])


def _attributes_read(model: Any, probe: Probe, observations: Floats) -> set[str]:
    read = set()

    def noting(self: Any, name: str) -> Any:
        read.add(name)
        return object.__getattribute__(self, name)

    watched = type("Watched", (type(own(model)),), {"__getattribute__": noting})(*own(model))
    times = np.unique(np.linspace(1, len(observations), 50).astype(int))
    _outcomes(rebound(model, watched), probe, observations, times)
    return read


def initial_only(fitted: Fitted, probe: Probe, observations: Floats) -> np.ndarray:
    """Whether each parameter is one that no method but `initial` reads."""
    model, found = probe.model, np.zeros(len(fitted.labels), bool)
    times = np.unique([1, len(observations)])
    with np.errstate(all="ignore"):
        read = _attributes_read(model, probe, observations)
        usual = _outcomes(model, probe, observations, times)
        for name in set(fitted.fields) - read:
            # A method may also get at a field by unpacking `self`.
            changed = own(model)._replace(**{name: 0.9 * getattr(own(model), name) + 0.01})
            after = _outcomes(rebound(model, changed), probe, observations, times)
            found[fitted.places[name]] = np.array_equal(usual, after, equal_nan=True)
    return found


def check_carrying(carrying: Carrying, theta: Floats, probe: Probe, observations: Floats) -> None:
    """With an array of equal values in each field, the model must do as it does with one value."""
    model, n = carrying.bound, probe.x1.shape[-1]
    plain = rebound(model, carrying.fitted.put_into(own(model), theta))
    x = np.vstack([probe.x1, theta[:, None] + np.zeros(n)])
    try:
        with np.errstate(all="ignore"):
            first = carrying.drawn(START, 0, x, np.empty(0), stream(0, "check"))[: -len(theta)]
            pairs = [(first, plain.initial().sample(stream(0, "check"), n))]
            engine = Plain(plain, Needs(carrying.guided), probe.shapes)
            for t in (1, len(observations)):
                moved, weights = _step(carrying, t, x, observations, stream(0, "check"))
                expected = _step(engine, t, x[: -len(theta)], observations, stream(0, "check"))
                pairs += zip((moved[: -len(theta)], weights), expected, strict=True)
            if all(np.allclose(np.ravel(a), np.ravel(b), equal_nan=True) for a, b in pairs):
                return
        cause = "its results change"
    except Exception as error:
        cause = describe_error(error)
    raise InputError(
        f"study=mle gives each particle its own values of the fitted fields, and {probe.name} "
        f"cannot take that: {cause}. Use np.where in place of `if` on such a field, and NumPy's "
        "functions in place of math's."
    )
