"""Numbers and arrays that record what NumPy does to them.

A traced cloud is a real array of a few particles, whose entries are symbols, so that indexing,
stacking and broadcasting are NumPy's own. Each symbol knows its particle, and two particles never
meet: code in which they would is untraceable.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from smcstudy.tracing.graph import Graph, Untraceable
from smcstudy.tracing.operations import node_for

GRAPH: ContextVar[Graph] = ContextVar("graph")


def _on_entries(name: str) -> Callable[..., "Symbol"]:
    def apply(*entries: Any) -> Symbol:
        owners = {each.particle for each in entries if isinstance(each, Symbol)} - {None}
        if len(owners) > 1:
            raise Untraceable("one particle's value depends on another's")
        return Symbol(node_for(GRAPH.get(), name, *map(node_of, entries)), next(iter(owners), None))

    return apply


def node_of(entry: Any) -> int:
    if isinstance(entry, Symbol):
        return entry.node
    return GRAPH.get().constant(bool(entry) if isinstance(entry, bool | np.bool_) else entry)


def entries_of(values: Any) -> np.ndarray:
    """As a plain array of objects, which NumPy treats in its own way."""
    return np.asarray(values, object).view(np.ndarray)


def traced(values: Any) -> Any:
    is_objects = isinstance(values, np.ndarray) and values.dtype == object
    return (values.view(TracedArray) if values.ndim else values.item()) if is_objects else values


def elementwise(name: str, *arguments: Any) -> Any:
    entries = np.broadcast(*map(entries_of, arguments))
    found, apply = np.empty(entries.shape, object), _on_entries(name)
    for k, each in enumerate(entries):
        found.flat[k] = apply(*each)
    return traced(found)


def _reduced(name: str, values: Any, axis: Any = 0, keepdims: bool = False, **_: Any) -> Any:
    entries = entries_of(values)
    parts = list(entries.ravel() if axis is None else np.moveaxis(entries, axis, 0))
    # Tests add up as numbers.
    found = elementwise("multiply", parts[0], 1.0)
    for part in parts[1:]:
        found = elementwise(name, found, part)
    return traced(np.expand_dims(entries_of(found), axis)) if keepdims else found


def _product(a: Any, b: Any) -> Any:
    left, right = entries_of(a), entries_of(b)
    if not (0 < left.ndim <= 2 and 0 < right.ndim <= 2 and left.shape[-1] == len(right)):
        raise Untraceable("a product of such shapes")
    if all(GRAPH.get().is_test(node_of(each.flat[0])) for each in (left, right)):
        raise Untraceable("a sum of tests")
    terms = elementwise("multiply", left[..., None] if right.ndim == 2 else left, right)
    return _reduced("add", terms, left.ndim - 1)


def _norm(x: Any, ord: None = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 2):
        raise Untraceable("such a norm")
    return np.sqrt(_reduced("add", elementwise("square", x), axis, keepdims))


def _clipped(
    x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    for name, bounds in ("maximum", (a_min, min)), ("minimum", (a_max, max)):
        for bound in bounds:
            x = x if bound is None else elementwise(name, x, bound)
    return x


def _rounded(x: Any, decimals: int = 0) -> Any:
    return np.rint(x * 10.0**decimals) / 10.0**decimals


def _without_nan(x: Any, copy: bool = True, nan: float = 0.0) -> Any:
    if not copy:
        raise Untraceable("it works in place")
    most = np.finfo(float).max
    return elementwise("where", elementwise("isnan", x), nan, _clipped(x, -most, most))


_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.where: lambda condition, a, b: elementwise("where", condition, a, b),
    np.clip: _clipped,
    np.dot: _product,
    np.linalg.norm: _norm,
    np.round: _rounded,
    np.nan_to_num: _without_nan,
    np.mean: lambda x, axis: _reduced("add", x, axis) / np.shape(x)[axis],
}


class _Recording:
    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **options: Any
    ) -> Any:
        if method == "reduce" and options.get("where", True) is True and "initial" not in options:
            return _reduced(ufunc.__name__, *inputs, **options)
        if method != "__call__" or options:
            raise Untraceable(f"{ufunc.__name__}.{method}")
        found = _product(*inputs) if ufunc is np.matmul else elementwise(ufunc.__name__, *inputs)
        if out and isinstance(out[0], TracedArray):
            entries_of(out[0])[...] = found
            return out[0]
        # An array of real numbers cannot take symbols, so `total += x` makes a new one. The old
        # is spoilt, so that code which goes on using it fails the comparison with Python.
        if out and isinstance(out[0], np.ndarray):
            out[0][...] = np.nan if out[0].dtype.kind == "f" else ~out[0]
        return found

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return traced(_FUNCTIONS.get(function, function._implementation)(*arguments, **options))

    def astype(self, kind: Any, **_: Any) -> Any:
        if np.dtype(kind) == bool:
            return elementwise("not_equal", self, 0)
        if np.dtype(kind).kind == "f":
            return elementwise("multiply", self, 1.0)
        if np.dtype(kind) not in (np.int64, np.int32):
            raise Untraceable("its whole numbers may wrap round")
        return elementwise("trunc", self)


class Symbol(_Recording, NDArrayOperatorsMixin):  # type: ignore[misc]
    ndim, shape, size = 0, (), 1

    def __init__(self, node: int, particle: int | None = None) -> None:
        self.node, self.particle = node, particle

    def __bool__(self) -> bool:
        return GRAPH.get().decide(self.node)

    def __float__(self) -> float:
        if (value := GRAPH.get().value(self.node)) is None:
            raise Untraceable("it needs a plain number")
        return value

    def __getattr__(self, name: str) -> Any:
        """NumPy's functions of a plain array of objects call methods of their own names."""
        if not isinstance(getattr(np, name, None) if name[0] != "_" else None, np.ufunc):
            raise AttributeError(name)
        return lambda *others: elementwise(name, self, *others)


class TracedArray(_Recording, np.ndarray):  # type: ignore[misc]
    def __setitem__(self, where: Any, values: Any) -> None:
        if isinstance(where, TracedArray):
            where, values = ..., elementwise("where", where, values, self)
        super().__setitem__(where, values)

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return _clipped(self, min, max)


def cloud_of(nodes: list[int], n: int) -> TracedArray:
    """Of shape (len(nodes), n)."""
    entries = np.empty((len(nodes), n), object)
    for k, i in np.ndindex(entries.shape):
        entries[k, i] = Symbol(nodes[k], i)
    return traced(entries)


def nodes_of(cloud: Any, n: int) -> list[int]:
    """One for each row, which must be the same function of each particle's own values."""
    nodes = []
    for row in entries_of(cloud).reshape(-1, n):
        found = {node_of(entry) for entry in row}
        if len(found) > 1 or any(
            getattr(each, "particle", None) not in (None, i) for i, each in enumerate(row)
        ):
            raise Untraceable("the particles are not treated alike")
        nodes.append(found.pop())
    return nodes
