"""What the annotation of a model's field says of its values."""

import functools
import typing
from collections.abc import Iterator
from enum import Enum
from typing import Annotated, Any

import numpy as np
import pydantic
from pydantic.fields import FieldInfo

from smcstudy.arrays import Floats
from smcstudy.options import Finite


class Structure(Enum):
    SIMPLEX = "Simplex"
    COVARIANCE = "Covariance"


Simplex = Annotated[np.ndarray, Structure.SIMPLEX]
Covariance = Annotated[np.ndarray, Structure.COVARIANCE]

_LIMITS = {
    "gt": (np.greater, "greater than"),
    "ge": (np.greater_equal, "at least"),
    "lt": (np.less, "less than"),
    "le": (np.less_equal, "at most"),
}


@functools.cache
def _hints(cls: Any) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


def _marks(cls: Any, name: str) -> Iterator[Any]:
    for mark in getattr(_hints(cls).get(name), "__metadata__", ()):
        yield from mark.metadata if isinstance(mark, FieldInfo) else [mark]


def _limits(cls: Any, name: str) -> list[tuple[str, float]]:
    found = ((kind, getattr(mark, kind, None)) for mark in _marks(cls, name) for kind in _LIMITS)
    return [(kind, float(bound)) for kind, bound in found if bound is not None]


def bounds_of(cls: Any, name: str) -> tuple[float, float]:
    limits = _limits(cls, name)
    low = max((bound for kind, bound in limits if kind in ("gt", "ge")), default=-np.inf)
    high = min((bound for kind, bound in limits if kind in ("lt", "le")), default=np.inf)
    return low, high


def structure_of(cls: Any, name: str) -> Structure | None:
    return next((mark for mark in _marks(cls, name) if isinstance(mark, Structure)), None)


def _check_simplex(array: Floats) -> None:
    if not array.ndim or array.shape[-1] < 2:
        raise ValueError("should hold two or more chances")
    if (array < 0).any() or not np.allclose(array.sum(axis=-1), 1, rtol=0, atol=1e-6):
        raise ValueError("should hold chances that add up to 1 along each row")


def _check_covariance(array: Floats) -> None:
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError("should be a square matrix")
    spectrum = np.linalg.eigvalsh(array)
    if not np.allclose(array, array.T, rtol=1e-10, atol=0) or spectrum[0] < -1e-12 * spectrum[-1]:
        raise ValueError("must be symmetric, with no negative variance")


def _checked_array(
    limits: list[tuple[str, float]], structure: Structure | None, value: Any
) -> Floats:
    try:
        array = np.array(value, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError("should be numbers, in rows of equal length") from None
    if not np.isfinite(array).all():
        raise ValueError("should hold finite numbers")
    for kind, bound in limits:
        holds, words = _LIMITS[kind]
        if not holds(array, bound).all():
            raise ValueError(f"should be {words} {bound:g} in every entry")
    if structure is Structure.SIMPLEX:
        _check_simplex(array)
    if structure is Structure.COVARIANCE:
        _check_covariance(array)
    return array


@functools.cache
def schema_of(cls: Any) -> type[pydantic.BaseModel]:
    fields: dict[str, Any] = {}
    for name in cls._fields:
        hint, default = _hints(cls).get(name, Any), cls._field_defaults.get(name, ...)
        if "ndarray" in repr(hint).lower() or isinstance(default, np.ndarray):
            check = functools.partial(_checked_array, _limits(cls, name), structure_of(cls, name))
            hint = Annotated[Any, pydantic.AfterValidator(check)]
        fields[name] = (Finite if hint is float else hint, default)
    config = pydantic.ConfigDict(
        extra="forbid", validate_default=True, arbitrary_types_allowed=True
    )
    return pydantic.create_model(cls.__name__, __config__=config, **fields)
