"""The fields that are fitted, as one vector, and the scale on which that vector is unbounded."""

import math
from dataclasses import dataclass
from functools import cached_property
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

    @cached_property
    def places(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return dict(zip(self.fields, map(slice, ends, ends[1:]), strict=True))

    def vector(self, model: Any) -> Floats:
        return vectors([model], list(self.fields))[0]

    def by_field(self, theta: Floats) -> dict[str, Any]:
        """`theta` may have a last axis of particles."""
        return {
            name: theta[place].reshape(shape + theta.shape[1:]) if shape else theta[place.start]
            for (name, place), shape in zip(self.places.items(), self.shapes, strict=True)
        }

    def put_into(self, model: Any, theta: Floats) -> Any:
        return model._replace(**self.by_field(theta))

    def holds(self, theta: Floats) -> np.ndarray:
        return (self.low < theta) & (theta < self.high)

    @cached_property
    def _kinds(self) -> np.ndarray:
        return np.isfinite(self.low) + 2 * np.isfinite(self.high)

    def _by_bounds(self, neither: Any, below: Any, above: Any, both: Any) -> Floats:
        return self._kinds.choose((neither, below, above, both))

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
