"""Traces the methods that a filter needs, and checks the result against plain Python."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.compiler.dependencies import code_fingerprint
from smcstudy.compiler.jit import standing_in
from smcstudy.compiler.loops import Loops
from smcstudy.kernels.clouds import as_rows
from smcstudy.kernels.counts import ROWS
from smcstudy.kernels.lanes import BLOCK, STATE_SIZE
from smcstudy.modelling.binding import Bound, own
from smcstudy.modelling.declarations import has_method, is_simulator
from smcstudy.modelling.generators import BulkGenerator
from smcstudy.modelling.inspection import Shapes
from smcstudy.modelling.moves import blind_move, guided_move, predicted
from smcstudy.modelling.timeline import Tables, Timeline
from smcstudy.tracing.assembly import DRAW, FUNCTION, Assembler
from smcstudy.tracing.driver import AT_ONCE, Traced
from smcstudy.tracing.graph import Graph, Untraceable
from smcstudy.tracing.programs import PROGRAMS, Places, Programs, Sizes
from smcstudy.tracing.stand_ins import stand_ins
from smcstudy.tracing.symbols import GRAPH, Symbol, cloud_of, nodes_of, traced

# Code that gives one graph for two sizes of cloud does not depend on the size.
_CLOUD_SIZES = (13, 17, 19)
_LARGEST_SYMBOLIC, _MOST_PATHS = 100, 32
_UNTIMED = Timeline(1).tables(None, [], 1)


class Needs(NamedTuple):
    """What the filter will ask of the model, beside moving and weighing."""

    guided: bool = False
    adjusted: bool = False
    test_function: bool = False
    carried: tuple[str, ...] = ()  # fields of which each particle has its own, after its state


class Code(NamedTuple):
    """A model's compiled programs, which hold for any values of its `fields`."""

    fields: tuple[str, ...]
    programs: dict[str, list[tuple[int, ...]]]
    values: int
    rows: int
    shared: int
    carried: int
    agrees: dict[int | str, bool]  # with plain Python, by the cloud's size or the timeline's digest


def _is_symbolic(value: Any) -> bool:
    is_small_array = isinstance(value, np.ndarray) and value.size <= _LARGEST_SYMBOLIC
    return isinstance(value, float) or (is_small_array and value.dtype == float)


def symbolic_fields(model: Any) -> tuple[str, ...]:
    return tuple(name for name, value in own(model)._asdict().items() if _is_symbolic(value))


def fixed_values(model: Any, fields: tuple[str, ...]) -> list[Any]:
    """What a trace holds fixed, to be pickled. A function would be pickled by its name alone."""
    return [
        getattr(v, "shape", ()) if name in fields else code_fingerprint(v) if callable(v) else v
        for name, v in own(model)._asdict().items()
    ]


def tables_of(model: Any) -> Tables:
    return model.tables if isinstance(model, Bound) else _UNTIMED


def _symbols(node: Callable[[int], int], first: int, shape: tuple[int, ...]) -> Any:
    found = np.empty(shape, object)
    for k in range(found.size):
        found.flat[k] = Symbol(node(first + k))
    return traced(found)


def size_of(model: Any, fields: tuple[str, ...]) -> int:
    return sum(np.size(getattr(own(model), name)) for name in fields)


def _on_symbols(
    model: Any, fields: tuple[str, ...], carried: tuple[str, ...], shapes: Shapes, graph: Graph
) -> tuple[Any, Any, int]:
    """The model, an observation, and how many numbers are given: t, the parameters, u and y."""
    values, place = {}, 1
    for name in fields:
        values[name] = _symbols(graph.given, place, np.shape(getattr(own(model), name)))
        place += np.size(getattr(own(model), name))
    for k, name in enumerate(carried):
        row = int(np.prod(shapes.state)) + size_of(model, carried[:k])
        values[name] = _symbols(graph.state, row, np.shape(getattr(own(model), name)))
    symbolic = own(model)._replace(**values)
    width, channels = tables_of(model).steps.shape[1], int(np.prod(shapes.observation))
    if isinstance(model, Bound):
        row, previous = (
            _symbols(graph.given, place, (width,)),
            _symbols(graph.given, place + width, shapes.observation),
        )
        u = type(model).U(row[0], row[1], previous, *row[2:])  # type: ignore[attr-defined]
        members = {"u": lambda *_: u, "u_at": lambda *_: u, "stays": lambda *_: False}
        symbolic = type("Tracing", (type(model),), members)(symbolic, model.tables)
    return (
        symbolic,
        _symbols(graph.given, place + width + channels, shapes.observation),
        place + width + 2 * channels,
    )


def move_of(model: Any, needs: Needs) -> Callable[..., tuple[Floats, Floats]]:
    if needs.guided:
        return guided_move
    return (lambda model, *rest: model.move(*rest)) if has_method(model, "move") else blind_move


def estimated_method(model: Any, needs: Needs) -> str | None:
    """That whose mean the filter estimates, or None for the state's."""
    name = "test_function" if needs.test_function else "conditional_mean"
    return name if has_method(model, name) else None


def _methods(model: Any, needs: Needs) -> dict[str, Callable[..., tuple[Any, Any]]]:
    """Each program, as a function of (model, t, x, y, rng) that gives a state and other rows."""
    found: dict[str, Callable[..., tuple[Any, Any]]] = {
        "start": lambda m, t, x, y, rng: (m.initial().sample(rng, x.shape[-1]), None),
        "predict": lambda m, t, x, y, rng: (predicted(m, t, x, rng), None),
        "weigh": lambda m, t, x, y, rng: (x, (m.observation(t, x).logpdf(y),)),
    }
    if is_simulator(own(model)):
        found["predict"] = lambda m, t, x, y, rng: (m.advance_once(t, x, None, 0, rng), None)
    # A simulator is weighed apart, after its last sub-step.
    if (move := move_of(model, needs)) is not blind_move or not is_simulator(own(model)):
        found["move"] = lambda *given: ((pair := move(*given))[0], (pair[1],))
    if needs.adjusted:
        found["adjust"] = lambda m, t, x, y, rng: (x, (m.log_adjustment(t, x, y),))
    if name := estimated_method(model, needs):
        found["evaluate"] = lambda m, t, x, y, rng: (x, getattr(m, name)(x))
    return found


def _trace(
    method: Any,
    model: Any,
    fields: tuple[str, ...],
    needs: Needs,
    shapes: Shapes,
    n: int,
    graph: Graph,
) -> tuple[list[int], int]:
    """Fills in the graph. Returns its outputs, and how many numbers it is given."""
    size = int(np.prod(shapes.state))
    token = GRAPH.set(graph)
    try:
        with standing_in(stand_ins(n)), np.errstate(all="ignore"):
            symbolic, y, given = _on_symbols(model, fields, needs.carried, shapes, graph)
            x = cloud_of([graph.state(k) for k in range(size)], n).reshape(*shapes.state, n)
            state, others = method(symbolic, Symbol(graph.given(0)), x, y, BulkGenerator(None))
            outputs = nodes_of(as_rows(state, n), n)
            if len(outputs) != size:
                raise Untraceable("the state changes its size")
            outputs += [graph.state(size + k) for k in range(size_of(model, needs.carried))]
            outputs += [] if others is None else nodes_of(as_rows(others, n), n)
            return outputs, given
    finally:
        GRAPH.reset(token)


def _paths(
    trace: Callable[[int, Graph], tuple[list[int], int]], shapes: Shapes
) -> Iterator[tuple[Graph, list[int], int]]:
    """A trace of each way through a method's `if`s."""
    small, large = [n for n in _CLOUD_SIZES if (n,) not in (shapes.state, shapes.observation)][-2:]
    paths: list[tuple[bool, ...]] = [()]
    for choices in paths:
        graph, other = Graph(choices), Graph(choices)
        found = trace(small, graph)
        if found != trace(large, other) or graph.nodes != other.nodes:
            raise Untraceable("it depends on the number of particles")
        paths.extend(graph.other_paths())
        if len(paths) > _MOST_PATHS:
            raise Untraceable("it has too many branches")
        yield graph, *found


def compile_model(model: Any, shapes: Shapes, needs: Needs, fields: tuple[str, ...]) -> Code:
    """Raises whatever the model's methods do on symbols."""
    loops, assembled, values, carried = Loops(), {}, 0, size_of(model, needs.carried)
    for name, method in _methods(model, needs).items():
        paths = list(_paths(partial(_trace, method, model, fields, needs, shapes), shapes))
        [rows] = {len(outputs) for _, outputs, _ in paths}
        assembled[name] = [
            Assembler(loops, graph, dict(enumerate(outputs)), rows + 1, given)
            for graph, outputs, given in paths
        ]
        if name == "evaluate":
            values = rows - int(np.prod(shapes.state)) - carried
    addresses = loops.addresses()
    programs = {
        name: [
            (kind, which if kind in (DRAW, FUNCTION) else addresses[which], *rest)
            for path in each
            for kind, which, *rest in path.instructions
        ]
        for name, each in assembled.items()
    }
    every = [path for each in assembled.values() for path in each]
    rows, shared = max(path.rows for path in every), max(path.shared for path in every)
    return Code(fields, programs, values, rows, shared + 1, carried, {})


def _aligned(size: int) -> Floats:
    """On a line of the cache, so that no vector lies across two."""
    space = np.zeros(size + 8)
    return space[-space.ctypes.data % 64 // 8 :][:size]


class TracedModel:
    """Owns the arrays whose addresses `model` holds."""

    def __init__(self, code: Code, model: Any, shapes: Shapes) -> None:
        self.code, self.fields, tables = code, code.fields, tables_of(model)
        channels = int(np.prod(shapes.observation))
        draws = max(sum(kind == DRAW for kind, *_ in each) for each in code.programs.values())
        self.parameters = np.zeros(size_of(model, code.fields))
        self.take_values(own(model))
        sizes = (
            code.rows * BLOCK,
            ROWS * BLOCK,
            (AT_ONCE + 1) * draws * STATE_SIZE,
            (AT_ONCE + 1) * code.shared,
        )
        previous = tables.previous if isinstance(model, Bound) else np.zeros((3, channels))
        self.arrays = (
            *map(_aligned, sizes),
            self.parameters,
            tables.steps,
            tables.substeps,
            previous,
        )
        if previous.shape[1] != channels or max(tables.accumulators, default=0) > 62:
            raise Untraceable("its tables do not fit")
        lengths = [5 * len(code.programs.get(name, ())) for name in PROGRAMS]
        ends = 2 * len(PROGRAMS) + len(tables.first_substeps) + np.cumsum(lengths)
        instructions = [
            number for name in PROGRAMS for each in code.programs.get(name, ()) for number in each
        ]
        programs = Programs(
            np.concatenate(
                [
                    np.column_stack([ends - lengths, ends]).ravel(),
                    tables.first_substeps,
                    instructions,
                ],
                dtype=np.int64,
            ),
            Sizes(
                int(np.prod(shapes.state)) + code.carried,
                code.values,
                len(self.parameters),
                tables.steps.shape[1],
                channels,
                len(tables.steps) - 1,
                code.shared,
                draws,
            ),
            Places(*(array.ctypes.data for array in self.arrays)),
        )
        accumulators = sum(1 << int(k) for k in tables.accumulators)
        self.model = Traced(programs, accumulators, is_simulator(own(model)))

    def take_values(self, model: Any) -> None:
        """Of the same class, and the same but for the traced fields."""
        values = [getattr(model, name) for name in self.fields]
        try:
            self.parameters[:] = values
        except (TypeError, ValueError):
            self.parameters[:] = np.concatenate([np.ravel(value) for value in values])
