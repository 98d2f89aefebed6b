"""NumPy's functions, in terms of the few operations that a graph holds."""

import math
from collections.abc import Callable

from smcstudy.kernels.elementary import FUNCTIONS
from smcstudy.tracing.graph import TESTS, Graph, Untraceable

# Done by the C library, one particle at a time.
LIBRARY = {
    "arcsin": "asin",
    "arccos": "acos",
    "arcsinh": "asinh",
    "cbrt": "cbrt",
    "sinh": "sinh",
    "fmod": "fmod",
}
ARITHMETIC = {
    "add",
    "subtract",
    "multiply",
    "divide",
    "negative",
    "absolute",
    "sqrt",
    "floor",
    "ceil",
    "trunc",
    "rint",
}
_BASIC = {*ARITHMETIC, *FUNCTIONS, *TESTS, *LIBRARY, "where"}
_SYNONYMS = {
    "fabs": "absolute",
    "float_power": "power",
    "gammaln": "log_gamma",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "invert": "logical_not",
    "bitwise_xor": "not_equal",
}


class _Term:
    """A node, with which the formulas below can be written plainly."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def __call__(self, name: str, *others: "_Term | float") -> "_Term":
        nodes = (
            each.node if isinstance(each, _Term) else self.graph.constant(each) for each in others
        )
        return _Term(self.graph, node_for(self.graph, name, self.node, *nodes))


def _remainder(x: _Term, y: _Term) -> _Term:
    rest = x("fmod", y)
    return rest("multiply", y)("less", 0)("where", rest("add", y), rest)


def _log_add_exp(x: _Term, y: _Term) -> _Term:
    gap = x("equal", y)("where", 0, x("subtract", y)("absolute"))
    return x("maximum", y)("add", gap("negative")("exp")("log1p"))


_FORMULAS: dict[str, Callable[..., _Term]] = {
    "positive": lambda x: x,
    "square": lambda x: x("multiply", x),
    "reciprocal": lambda x: x("power", -1),
    "greater": lambda x, y: y("less", x),
    "greater_equal": lambda x, y: y("less_equal", x),
    "isnan": lambda x: x("not_equal", x),
    "isinf": lambda x: x("absolute")("equal", math.inf),
    "isfinite": lambda x: x("absolute")("less", math.inf),
    "maximum": lambda x, y: x("less", y)("logical_or", y("isnan"))("where", y, x),
    "minimum": lambda x, y: y("less", x)("logical_or", y("isnan"))("where", y, x),
    "clip": lambda x, low, high: x("maximum", low)("minimum", high),
    "sign": lambda x: x("less", 0)("where", -1, x("greater", 0)("where", 1, x)),
    "remainder": _remainder,
    "floor_divide": lambda x, y: x("subtract", _remainder(x, y))("divide", y)("rint"),
    "tan": lambda x: x("sin")("divide", x("cos")),
    "arctan": lambda x: x("arctan2", 1),
    "cosh": lambda x: x("exp")("add", x("negative")("exp"))("multiply", 0.5),
    "hypot": lambda x, y: x("square")("add", y("square"))("sqrt"),
    "log2": lambda x: x("log")("divide", math.log(2)),
    "log10": lambda x: x("log")("divide", math.log(10)),
    "logaddexp": _log_add_exp,
    "expit": lambda x: x("negative")("exp")("add", 1)("reciprocal"),
    "deg2rad": lambda x: x("multiply", math.pi / 180),
}


def node_for(graph: Graph, name: str, *arguments: int) -> int:
    are_tests = all(map(graph.is_test, arguments))
    if name.startswith(("bitwise", "invert")) and not are_tests:
        raise Untraceable(f"{name} of numbers")
    # Python counts single tests. NumPy counts arrays of them in `sum`, but joins them in `a + b`.
    varies = any(graph.nodes[k].varies for k in arguments)
    if name in ("add", "subtract") and are_tests and varies:
        raise Untraceable("a sum of tests")
    if name in ("multiply", "absolute") and are_tests:
        return graph.apply("logical_and", arguments[0], arguments[-1])
    name = _SYNONYMS.get(name, name)
    if name in _FORMULAS:
        return _FORMULAS[name](*(_Term(graph, node) for node in arguments)).node
    if name not in _BASIC:
        raise Untraceable(f"it uses {name}")
    return graph.apply(name, *arguments)
