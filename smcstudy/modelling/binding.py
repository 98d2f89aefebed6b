"""A model bound to the times and the inputs of its record.

Filters, smoothers and references know only the methods of `protocols.py`. A bound model offers
those, whatever its own look like: it supplies `u`, runs `advance` over the sub-steps, and makes one
law of a tuple. A model that needs none of that is used as it is.
"""

import collections
import contextlib
import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import helper, with_methods
from smcstudy.distributions.categorical import Categorical, chances_of
from smcstudy.distributions.independent import as_law, is_law
from smcstudy.errors import InputError
from smcstudy.kernels.clouds import as_floats, as_rows, copy_into
from smcstudy.kernels.draws import stream
from smcstudy.modelling import declarations
from smcstudy.modelling.declarations import SIGNATURES, has_method, is_simulator, takes_u
from smcstudy.modelling.timeline import OWN_NAMES, Tables, Timeline

_LAWS = ("initial", "transition", "observation", "proposal", "stationary")
# Their arguments, and what is done with their results.
_WITHOUT_TIME = {
    **dict.fromkeys(["test_function", "conditional_mean", "point"], ("x", "{}")),
    **dict.fromkeys(["m_step", "ascend", "first_guess"], ("value", "self._replace(model={})")),
    **dict.fromkeys(["selection_weights", "carried_cost", "estimate_weights"], ("value", "{}")),
    **dict.fromkeys(["stationary", "linear_gaussian", "record_length", "search_box"], ("", "{}")),
    "exact_filter": ("value", "{}"),
    "combine": ("value other", "{}"),
    "first_points": ("rng n", "{}"),
}
_TRIED = 53


@with_methods
class Advancing(NamedTuple):
    """The law of a simulator's next state, which can be drawn from and has no density."""

    bound: Any
    t: int
    x: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        tables, x = self.bound.tables, self.x.copy()
        for k in tables.accumulators:
            x.reshape(-1, n)[k].fill(0.0)
        step = step_of(tables, self.t)
        for substep in range(tables.first_substeps[step - 1], tables.first_substeps[step]):
            moved = self.bound.advance_once(self.t, x, tables.substeps[substep], step, rng)
            x = as_rows(moved, n).reshape(x.shape)
        return x


@with_methods
class Unless(NamedTuple):
    """A law, but at a step of no length the state `x` stays as it is."""

    stays: bool
    x: Floats
    law: Any

    def sample(self, rng: Rng, n: int) -> Floats:
        return self.x.copy() if self.stays else as_floats(self.law.sample(rng, n))

    def logpdf(self, value: Values) -> Floats:
        n = self.x.shape[-1]
        if not self.stays:
            return np.zeros(n) + self.law.logpdf(value)
        gaps = np.abs(
            self.x.reshape(-1, n) - np.asarray(value).copy().reshape(self.x.size // n, -1)
        )
        return np.where(gaps.sum(axis=0) == 0, 0.0, -np.inf)


@with_methods
class UnlessDrawn(NamedTuple):
    """As `Unless`, for a law with no density."""

    stays: bool
    x: Floats
    law: Any

    def sample(self, rng: Rng, n: int) -> Floats:
        return self.x.copy() if self.stays else as_floats(self.law.sample(rng, n))


@helper
def step_of(tables: Tables, t: int) -> int:
    """A record may be passed through several times."""
    return (t - 1) % (len(tables.steps) - 1) + 1


@helper
def transposed(law: Categorical) -> Categorical:
    return Categorical(as_floats(law.p.T))


@helper
def note_observation(tables: Tables, t: int, y: Floats) -> None:
    copy_into(tables.previous[step_of(tables, t) + 1], y)


class Traits(NamedTuple):
    """What a first try of a model's methods shows."""

    has_tuples: bool = False
    categories: int = 0  # of a Categorical state, which the methods get as integers
    by_particle: tuple[str, ...] = ()  # methods whose Categorical has a row for each particle
    without_density: tuple[str, ...] = ()
    observation: tuple[int, ...] = ()  # its shape


class _Inputs:
    """`u`, for a first try."""

    def __init__(self, values: dict[str, Any]) -> None:
        vars(self).update(values)


def _traits(model: Any, timeline: Timeline, observation: tuple[int, ...]) -> Traits:
    """What fails here is left for the checks that follow, which explain it."""
    traits, rng = Traits(observation=observation), stream(0, "probe")
    row = timeline.rows(np.array([1]), timeline.edges[1:2], np.ones(1))[0]
    values = dict(zip(["time", "dt", *timeline.names], row, strict=True))
    u = _Inputs(values | {"previous": np.full(observation, np.nan)[()]})

    def law_of(name: str, *arguments: Any) -> Any:
        nonlocal traits
        law = getattr(model, name)(*arguments, *[u] * takes_u(model, name))
        traits = traits._replace(has_tuples=traits.has_tuples or as_law(law) is not law)
        if isinstance(law, Categorical) and np.ndim(law.p) == 2 and len(law.p) == _TRIED:
            traits = traits._replace(by_particle=(*traits.by_particle, name))
        if not all(hasattr(part, "logpdf") for part in ([law] if is_law(law) else law)):
            traits = traits._replace(without_density=(*traits.without_density, name))
        return as_law(law)

    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        x = np.asarray((first := law_of("initial")).sample(rng, _TRIED))
        if isinstance(first, Categorical):
            traits, x = traits._replace(categories=len(chances_of(first.p))), x.astype(np.int64)
        if has_method(model, "transition"):
            with contextlib.suppress(Exception):
                law_of("transition", 1, x)
        y = np.asarray(law_of("observation", 1, x).sample(rng, _TRIED))[..., 0][()]
        traits = traits._replace(observation=np.shape(y))
        if has_method(model, "proposal"):
            law_of("proposal", 1, x, y)
    return traits


def bind(model: Any, timeline: Timeline, record: Floats | None = None) -> Any:
    """`record` is (T, channels), if it is known."""
    channels = 1 if record is None else record.shape[1]
    traits = _traits(model, timeline, (channels,) * (channels > 1))
    if not traits.observation and record is None and declarations.reads_time(model):
        # A vector `u.previous` may be what the first try lacked.
        wide = _traits(model, timeline, (64,))
        traits = wide if wide.observation != (64,) else traits
    is_plain = not (traits.has_tuples or traits.categories or traits.by_particle)
    if is_plain and not declarations.reads_time(model) and not timeline.observes_the_start:
        return model
    accumulators = declarations.positions(model, "accumulators")
    if accumulators and not is_simulator(model):
        raise InputError("`accumulators` are for a model with `advance` in place of `transition`.")
    size = int(np.prod(traits.observation))
    tables = timeline.tables(declarations.max_step(model), accumulators, size)
    if record is not None and record.shape[1] == size:
        tables.previous[2:] = record
    source = _source(model, traits, len(timeline.names), timeline.observes_the_start)
    return _bound_class(source, tuple(timeline.names), traits.categories)(model, tables)


def _source(model: Any, traits: Traits, inputs: int, observes_the_start: bool) -> str:
    """The text of the methods, since compiled code needs each with its arguments spelled out."""
    columns = "".join(f", row[{2 + k}]" for k in range(inputs))
    previous = "self.tables.previous[step]" + ("" if traits.observation else "[0]")
    at_step, step = "self.u_at(t)", "step_of(self.tables, t)"
    methods = {
        "u": ("row step", f"U(row[0], row[1], {previous}{columns})"),
        "u_at": ("t", f"self.u(self.tables.steps[{step}], {step})"),
        "stays": ("t", "t == 1"),
    }

    def call(name: str, arguments: list[str], u: str) -> str:
        passed = [
            f"{a}.astype(np.int64)" if traits.categories and a[0] == "x" else a for a in arguments
        ]
        if name in SIGNATURES and takes_u(model, name):
            passed.insert(len(arguments) - ("rng" in arguments), u)
        text = f"self.model.{name}({', '.join(passed)})"
        text = f"transposed({text})" if name in traits.by_particle else text
        return f"as_law({text})" if name in _LAWS else text

    for name, arguments in SIGNATURES.items():
        if has_method(model, name) and name != "advance":
            text = call(
                name, arguments.split(), at_step if arguments else "self.u(self.tables.steps[0], 0)"
            )
            if observes_the_start and name in ("transition", "proposal"):
                unless = "UnlessDrawn" if name in traits.without_density else "Unless"
                text = f"{unless}(self.stays(t), x, {text})"
            methods[name] = arguments, text
    if is_simulator(model):
        once = call("advance", ["t", "x", "rng"], "self.u(row, step)")
        methods |= {
            "advance_once": ("t x row step rng", once),
            "transition": ("t x", "Advancing(self, t, x)"),
        }
    # Those exact filters take one transition before the first observation.
    unusable = ("linear_gaussian", "exact_filter") if observes_the_start else ()
    for name, (arguments, result) in _WITHOUT_TIME.items():
        if has_method(model, name) and name not in unusable:
            methods[name] = arguments, result.format(call(name, arguments.split(), ""))
    if observes_the_start and has_method(model, "move"):
        raise InputError("A model with `move` cannot observe X_0. Lower data.start_time.")
    return "".join(
        f"def {name}({', '.join(['self', *arguments.split()])}):\n    return {text}\n"
        for name, (arguments, text) in methods.items()
    )


class Bound(NamedTuple):
    model: Any
    tables: Tables

    def __getattr__(self, name: str) -> Any:
        """The model's parameters and constants, and none of its methods."""
        if name.startswith("_") or callable(value := getattr(self.model, name)):
            raise AttributeError(name)
        return value


def _published(cls: type) -> type:
    """Under a name of this module, by which numba's cache and pickle find it."""
    cls.__module__ = __name__
    return globals().setdefault(cls.__name__, cls)


@functools.cache
def _bound_class(source: str, inputs: tuple[str, ...], categories: int) -> type:
    tag = hashlib.sha256(repr((source, inputs, categories)).encode()).hexdigest()[:12]
    u = _published(collections.namedtuple(f"U_{tag}", [*OWN_NAMES, *inputs]))  # type: ignore[misc]
    methods: dict[str, Any] = {}
    exec(source, globals() | {"U": u}, methods)
    members = methods | {"__slots__": (), "categories": categories, "inputs": inputs, "U": u}
    return with_methods(_published(type(f"Bound_{tag}", (Bound,), members)))


def own(model: Any) -> Any:
    """The model as its author wrote it."""
    return model.model if isinstance(model, Bound) else model


def rebound(model: Any, changed: Any) -> Any:
    """`changed` is own(model) with other values."""
    return model._replace(model=changed) if isinstance(model, Bound) else changed
