"""Typed options, and validation errors reworded for the person who typed them."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from smcstudy.errors import InputError


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _whole(value: Any) -> Any:
    """YAML reads 1e4 as text."""
    return float(value) if isinstance(value, str) and "e" in value[1:-1].lower() else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _sorted_distinct(values: list[int]) -> list[int]:
    if len(set(values)) < len(values):
        raise ValueError("should not hold a value twice")
    return sorted(values)


Finite = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_boolean)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Fraction = Annotated[Finite, Field(ge=0, le=1)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_whole), BeforeValidator(_no_boolean)]
Count = Annotated[Whole, Field(ge=1, lt=2**31)]
OneOrMany = BeforeValidator(_as_list)
Counts = Annotated[list[Count], Field(min_length=1), OneOrMany, AfterValidator(_sorted_distinct)]


class Options(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, validate_default=True)


O = TypeVar("O", bound=pydantic.BaseModel)


def unknown_key(key: str, known: list[str]) -> str:
    section, _, leaf = key.rpartition(".")
    prefix = f"{section}." if section else ""
    if close := difflib.get_close_matches(leaf, known, 1):
        return f"{key} is not a config key. Did you mean {prefix}{close[0]}?"
    return f"{key} is not a config key. The keys here are: {', '.join(known) or 'none'}."


def validate(schema: type[O], values: Mapping[str, Any], section: str) -> O:
    try:
        return schema.model_validate(dict(values))
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
    names = [part for part in problem["loc"] if isinstance(part, str) and part.isidentifier()]
    key = ".".join(filter(None, [section, *names]))
    if problem["type"] == "extra_forbidden":
        for name in names[:-1]:
            schema = schema.model_fields[name].annotation  # type: ignore[assignment]
        raise InputError(unknown_key(key, list(getattr(schema, "model_fields", ()))))
    if problem["type"] == "missing":
        raise InputError(f"{key} has no value. Give one: {key}=...")
    reason = problem["msg"].removeprefix("Input ").removeprefix("Value error, ")
    raise InputError(f"{key} {reason}; got {problem['input']!r}." if names else f"{reason}.")
