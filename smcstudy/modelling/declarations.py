"""What a model declares beside its methods: its states, accumulators, angles and longest step."""

import inspect
from typing import Any

from smcstudy.errors import InputError

# Each method's arguments after `self`. It may also declare `u`, last but for `rng`.
SIGNATURES = {
    "initial": "",
    "transition": "t x",
    "advance": "t x rng",
    "observation": "t x",
    "proposal": "t x y",
    "log_adjustment": "t x y",
    "move": "t x y rng",
    "statistics": "t x x_next y",
    "statistic_products": "t x x_next y",
    "score": "t x x_next y",
    "propagate": "t x rng",
    "cost": "t x y",
}


def has_method(model: Any, name: str) -> bool:
    return callable(getattr(type(model), name, None))


def takes_u(model: Any, name: str) -> bool:
    if not has_method(model, name):
        return False
    names = list(inspect.signature(getattr(model, name)).parameters)
    place = len(SIGNATURES[name].removesuffix("rng").split())
    if "u" in names[place + 1 :]:
        usual = ", ".join(
            ["self", *SIGNATURES[name].split()[:place], "u", *SIGNATURES[name].split()[place:]]
        )
        raise InputError(f"{type(model).__name__}.{name} must take ({usual}), in that order.")
    return names[place : place + 1] == ["u"]


def is_simulator(model: Any) -> bool:
    return has_method(model, "advance") and not has_method(model, "transition")


def reads_time(model: Any) -> bool:
    return is_simulator(model) or any(takes_u(model, name) for name in SIGNATURES)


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
