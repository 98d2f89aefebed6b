"""Stand-ins for NumPy's Generator, for a model that draws from `rng` by NumPy's own methods."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Values
from smcstudy.compiler.jit import standing_in
from smcstudy.kernels import gaussian
from smcstudy.kernels.draws import drawn
from smcstudy.kernels.samplers import BINOMIAL, GAMMA, NORMAL, POISSON, UNIFORM


class BulkGenerator:
    """The usual methods, drawn by our own samplers. Any other is an AttributeError."""

    def __init__(self, rng: Any) -> None:
        self.rng = rng

    def _draws(self, law: int, size: Any, *parameters: Values, used: int = 0) -> Floats:
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        zeros = np.zeros(shape)
        if not zeros.ndim:
            raise TypeError("one draw would be shared by all the particles")
        a, b = [*(zeros + each for each in parameters[:used]), zeros, zeros][:2]
        return drawn(law, self, a, b)

    def random(self, size: Any = None) -> Floats:
        return self._draws(UNIFORM, size)

    def uniform(self, low: Values = 0.0, high: Values = 1.0, size: Any = None) -> Floats:
        return low + (high - low) * self._draws(UNIFORM, size, low, high)

    def standard_normal(self, size: Any = None) -> Floats:
        return self._draws(NORMAL, size)

    def normal(self, loc: Values = 0.0, scale: Values = 1.0, size: Any = None) -> Floats:
        return loc + scale * self._draws(NORMAL, size, loc, scale)

    def lognormal(self, mean: Values = 0.0, sigma: Values = 1.0, size: Any = None) -> Floats:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Values = 1.0, size: Any = None) -> Floats:
        return -scale * np.log1p(-self._draws(UNIFORM, size, scale))

    def gamma(self, shape: Values, scale: Values = 1.0, size: Any = None) -> Floats:
        return scale * self._draws(GAMMA, size, shape, scale, used=1)

    def poisson(self, lam: Values = 1.0, size: Any = None) -> Floats:
        return self._draws(POISSON, size, lam, used=1)

    def binomial(self, n: Values, p: Values, size: Any = None) -> Floats:
        return self._draws(BINOMIAL, size, n, p, used=2)


@contextlib.contextmanager
def _in_bulk(rng: np.random.Generator) -> Iterator[Any]:
    def really(law: int, _: Any, a: Floats, b: Floats) -> Floats:
        return drawn.__wrapped__(law, rng, np.array(a, float), np.array(b, float))  # type: ignore[attr-defined]

    with _drawing_by(really, lambda mean, cov, n, _: gaussian.correlated_draws(mean, cov, n, rng)):
        yield BulkGenerator(rng)


class DrawingInBulk:
    """A model or a law in plain Python, which makes just the draws that it makes when traced."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.inner, name)
        if name in ("initial", "transition", "proposal"):
            return lambda *arguments: DrawingInBulk(found(*arguments))

        def drawing(*arguments: Any) -> Any:
            rng = arguments[0 if name == "sample" else -1]
            with _in_bulk(rng) as bulk:
                return found(*(bulk if each is rng else each for each in arguments))

        return drawing if name in ("sample", "move") else found


@contextlib.contextmanager
def without_noise() -> Iterator[Any]:
    """A generator whose every draw is a typical value of its own law."""

    def typical(law: int, _: Any, a: Floats, b: Floats) -> Floats:
        means = {BINOMIAL: np.ceil(a * b), POISSON: np.ceil(a), GAMMA: a}
        return means.get(law, np.full(a.shape, 0.4))

    with _drawing_by(typical, lambda mean, cov, n, _: mean + np.zeros(n)):
        yield BulkGenerator(None)


def _drawing_by(draw: Any, correlated: Any) -> contextlib.AbstractContextManager[None]:
    return standing_in({"drawn": draw, "correlated_draws": correlated} | basic_draws(draw))


def basic_draws(draw: Any) -> dict[str, Any]:
    """Stand-ins for the samplers that take no parameters, in terms of one for `drawn`."""
    return {
        "standard_normal": lambda rng, n: draw(NORMAL, rng, np.zeros(n), np.zeros(n)),
        "uniform": lambda rng, n: draw(UNIFORM, rng, np.zeros(n), np.zeros(n)),
    }
