"""The fields that are fitted, as one vector, and the scale on which that vector is unbounded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from smcstudy.arrays import Floats
from smcstudy.errors import InputError
from smcstudy.estimation.parameters import labels, vectors
from smcstudy.modelling.loading import bounds_of


@dataclass(frozen=True)
class Fitted:
    """A field with one bound moves on a logarithmic scale, and one with two on a logistic one."""

    fields: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    labels: list[str]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, model: Any, fields: list[str], key: str = "study.estimate") -> "Fitted":
        real = [
            name
            for name, value in model._asdict().items()
            if isinstance(value, float | np.ndarray) and np.asarray(value).dtype == float
        ]
        for name in fields:
            if name not in real:
                fault = "does not hold real numbers" if name in model._fields else "is not a field"
                raise InputError(
                    f"{key} names {name}, which {fault} in {type(model).__name__}. These can be "
                    f"fitted: {', '.join(real) or 'none'}."
                )
        values = [getattr(model, name) for name in fields]
        bounds = [bounds_of(type(model), name) for name in fields]
        low, high = np.repeat(bounds, list(map(np.size, values)), axis=0).T.copy()
        return cls(tuple(fields), tuple(map(np.shape, values)), labels(model, fields), low, high)

    def places(self, name: str) -> slice:
        sizes = [int(np.prod(shape)) for shape in self.shapes[: self.fields.index(name) + 1]]
        return slice(sum(sizes[:-1]), sum(sizes))

    def vector(self, model: Any) -> Floats:
        return vectors([model], list(self.fields))[0]

    def put_into(self, model: Any, theta: Floats) -> Any:
        """`theta` may have a last axis of particles."""
        values, first = {}, 0
        for name, shape in zip(self.fields, self.shapes, strict=True):
            size = int(np.prod(shape)) if shape else 1
            values[name] = theta[first : first + size].reshape(shape + theta.shape[1:])[()]
            first += size
        return model._replace(**values)

    def holds(self, theta: Floats) -> np.ndarray:
        return (self.low < theta) & (theta < self.high)

    def _by_bounds(self, neither: Any, below: Any, above: Any, both: Any) -> Floats:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return np.where(
            has_low, np.where(has_high, both, below), np.where(has_high, above, neither)
        )

    def unbounded(self, theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            over, under = np.log(theta - self.low), np.log(self.high - theta)
            return self._by_bounds(theta, over, -under, over - under)

    def natural(self, z: Floats) -> Floats:
        with np.errstate(all="ignore"):
            between = self.low + (self.high - self.low) * expit(z)
            return self._by_bounds(z, self.low + np.exp(z), self.high - np.exp(-z), between)

    def log_jacobian(self, z: Floats) -> float:
        """Of `natural`, up to a constant."""
        return float(self._by_bounds(0.0, z, -z, log_expit(z) + log_expit(-z)).sum())

    def units(self, theta: Floats) -> Floats:
        """What counts as a large move on the unbounded scale."""
        return self._by_bounds(np.maximum(np.abs(theta), 1.0), 1.0, 1.0, 1.0)
