"""What a model may declare: its methods, and its states, accumulators, angles and longest step.

A model is a NamedTuple of its parameters. Its methods work on a whole cloud `x`, of shape (n,)
for a scalar state or (d, n) for a vector. An observation `y` is a number or has shape (channels,).
"""

import inspect
from typing import Any, Literal, NamedTuple

from smcstudy.errors import InputError


class Signature(NamedTuple):
    arguments: str = ""  # after `self`
    gives: Literal["law", "model", "values"] = "values"
    may_take_u: bool = False  # last, but for `rng`


# Every method that a model may have. docs/models.md and docs/tracking.md say what each is for.
METHODS = {
    "initial": Signature("", "law", True),
    "transition": Signature("t x", "law", True),
    "advance": Signature("t x rng", may_take_u=True),
    "observation": Signature("t x", "law", True),
    "proposal": Signature("t x y", "law", True),
    "log_adjustment": Signature("t x y", may_take_u=True),
    "move": Signature("t x y rng", may_take_u=True),
    "conditional_mean": Signature("x"),
    "test_function": Signature("x"),
    "linear_gaussian": Signature(),
    "exact_filter": Signature("observations"),
    "prior": Signature(),
    "record_length": Signature(),
    "statistics": Signature("t x x_next y", may_take_u=True),
    "statistic_products": Signature("t x x_next y", may_take_u=True),
    "m_step": Signature("statistic", "model"),
    "stationary": Signature("", "law"),
    "first_guess": Signature("observations", "model"),
    "score": Signature("t x x_next y", may_take_u=True),
    "ascend": Signature("step", "model"),
    "first_points": Signature("rng n"),
    "propagate": Signature("t x rng", may_take_u=True),
    "point": Signature("x"),
    "cost": Signature("t x y", may_take_u=True),
    "selection_weights": Signature("costs"),
    "carried_cost": Signature("costs"),
    "combine": Signature("marginal carried"),
    "estimate_weights": Signature("costs"),
    "search_box": Signature(),
}


def has_method(model: Any, name: str) -> bool:
    return callable(getattr(type(model), name, None)) or name in getattr(model, "_offered", ())


def takes_u(model: Any, name: str) -> bool:
    if not (METHODS[name].may_take_u and has_method(model, name)):
        return False
    names, usual = list(inspect.signature(getattr(model, name)).parameters), METHODS[name].arguments
    place = len(usual.removesuffix("rng").split())
    if "u" in names[place + 1 :]:
        wanted = ", ".join(["self", *usual.split()[:place], "u", *usual.split()[place:]])
        raise InputError(f"{type(model).__name__}.{name} must take ({wanted}), in that order.")
    return names[place : place + 1] == ["u"]


def is_simulator(model: Any) -> bool:
    return has_method(model, "advance") and not has_method(model, "transition")


def reads_time(model: Any) -> bool:
    return is_simulator(model) or any(takes_u(model, name) for name in METHODS)


def names_of(model: Any, kind: str) -> tuple[str, ...]:
    """`kind` is states, accumulators or angles."""
    names = getattr(model, kind, ())
    names = (names,) if isinstance(names, str) else names
    are_names = isinstance(names, tuple | list) and all(isinstance(each, str) for each in names)
    return tuple(names) if are_names else ()


def positions(model: Any, kind: str) -> list[int]:
    """Where the accumulators, or the angles, lie among the states."""
    states = names_of(model, "states")
    for name in set(names_of(model, kind)) - set(states):
        raise InputError(
            f"{type(model).__name__}.{kind} names {name}, which is not in its `states`. Write "
            "states = (...), with a name for each component."
        )
    return [states.index(name) for name in names_of(model, kind)]


def max_step(model: Any) -> float | None:
    found = getattr(model, "max_step", None) if is_simulator(model) else None
    if found is not None and not (isinstance(found, int | float) and found > 0):
        raise InputError(f"{type(model).__name__}.max_step must be a positive number.")
    return found


def watching_reads(model: Any) -> tuple[Any, set[str]]:
    """A copy of the model, and the set in which that notes each field that its methods read."""
    read: set[str] = set()

    class Watched(type(model)):  # type: ignore[misc]
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return super().__getattribute__(name)

        def __iter__(self) -> Any:
            read.update(model._fields)
            return super().__iter__()

        def __getitem__(self, place: Any) -> Any:
            read.update(model._fields)
            return super().__getitem__(place)

    return Watched(*model), read
