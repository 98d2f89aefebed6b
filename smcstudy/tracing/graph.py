"""The arithmetic of one particle, as a graph in which equal expressions are one node."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

_MOST_NODES, _MOST_DECISIONS = 5000, 12
TESTS = {"less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not"}


class Untraceable(Exception):
    """The code does something that cannot be written down for one particle."""


class Node(NamedTuple):
    op: str  # a NumPy function's name, or else constant, given, state, draw or where
    arguments: tuple[int, ...]
    detail: object  # a constant's digits, an input's place, or a draw's law and number
    varies: bool  # between particles


class Graph:
    """It follows one path through the code's `if`s: that of `choices`, and then of every yes."""

    def __init__(self, choices: tuple[bool, ...] = ()) -> None:
        self.choices, self.decisions = choices, dict[int, bool]()
        self.nodes: list[Node] = []
        self.draws: list[int] = []
        self._known: dict[Node, int] = {}

    def _add(self, op: str, arguments: tuple[int, ...] = (), detail: object = None) -> int:
        varies = op in ("state", "draw") or any(self.nodes[k].varies for k in arguments)
        node = Node(op, arguments, detail, varies)
        if node not in self._known:
            if len(self.nodes) == _MOST_NODES:
                raise Untraceable("it is too long")
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def constant(self, value: float) -> int:
        return self._add(
            "constant", detail=repr(value if isinstance(value, bool) else float(value))
        )

    def given(self, place: int) -> int:
        """A number that all the particles share, such as a parameter or the time."""
        return self._add("given", detail=place)

    def state(self, row: int) -> int:
        return self._add("state", detail=row)

    def draw(self, law: int, a: int, b: int) -> int:
        self.draws.append(self._add("draw", (a, b), (law, len(self.draws))))
        return self.draws[-1]

    def value(self, node: int) -> float | None:
        """If it is a constant."""
        op, _, detail, _ = self.nodes[node]
        return (
            float({"True": 1, "False": 0}.get(str(detail), str(detail)))
            if op == "constant"
            else None
        )  # type: ignore[arg-type]

    def decide(self, node: int) -> bool:
        if (value := self.value(node)) is not None:
            return bool(value)
        if node not in self.decisions:
            if self.nodes[node].varies or len(self.decisions) == _MOST_DECISIONS:
                raise Untraceable("it branches on a particle's value, or too often")
            self.decisions[node] = (*self.choices, *[True] * _MOST_DECISIONS)[len(self.decisions)]
        return self.decisions[node]

    def other_paths(self) -> list[tuple[bool, ...]]:
        """Those that first leave this one after its `choices`."""
        taken = tuple(self.decisions.values())
        return [(*taken[:k], False) for k in range(len(self.choices), len(taken))]

    def guard(self) -> int:
        """A test that holds where the code takes this path."""
        found = self.constant(True)
        for node, is_yes in self.decisions.items():
            test = self.apply("not_equal" if is_yes else "equal", node, self.constant(0))
            found = self.apply("logical_and", found, test)
        return found

    def is_test(self, node: int) -> bool:
        op, arguments, detail, _ = self.nodes[node]
        if op == "where":
            return all(map(self.is_test, arguments[1:]))
        return op in TESTS or detail in ("True", "False")

    def apply(self, op: str, *arguments: int) -> int:
        values = [self.value(each) for each in arguments]
        if None not in values:
            found = (gammaln if op == "log_gamma" else getattr(np, op))(*values)
            return self.constant(np.asarray(found).item())
        simpler = self._simplified(op, arguments, values)
        return self._add(op, arguments) if simpler is None else simpler

    def _simplified(
        self, op: str, arguments: tuple[int, ...], values: list[float | None]
    ) -> int | None:
        first, last = arguments[0], arguments[-1]
        neutral = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "power": 1}.get(op, np.nan)
        if values[-1] == neutral and not self.is_test(first):
            return first
        if values[0] == neutral and op in ("add", "multiply") and not self.is_test(last):
            return last
        if op == "where" and values[0] is not None:
            return arguments[1] if values[0] else last
        if op == "power" and values[1] is not None:
            return self._power(first, values[1])
        # A density's logarithm often undoes an exponential.
        if scaled := self._as_exponential(last):
            factor, exponent = scaled
            if op == "log":
                return self.apply("add", self.apply("log", factor), exponent)
            if op == "sqrt" or (op == "divide" and not self.nodes[first].varies):
                is_root = op == "sqrt"
                power = self.apply("multiply", exponent, self.constant(0.5 if is_root else -1))
                factor = self.apply(op, factor) if is_root else self.apply(op, first, factor)
                return self.apply("multiply", factor, self.apply("exp", power))
        return None

    def _power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if exponent in (-0.5, -1, -2, -3, -4):
            return self.apply(
                "divide", self.constant(1), self.apply("power", base, self.constant(-exponent))
            )
        if exponent in (2, 3, 4):
            return self.apply(
                "multiply", self.apply("power", base, self.constant(exponent - 1)), base
            )
        return None

    def _as_exponential(self, node: int) -> tuple[int, int] | None:
        """c and a, if it varies and is c exp(a) for a c that all the particles share."""
        op, arguments, _, varies = self.nodes[node]
        if op == "exp" and varies:
            return self.constant(1), arguments[0]
        for factor, other in (arguments, arguments[::-1]) if op == "multiply" and varies else ():
            if not self.nodes[factor].varies and (inner := self._as_exponential(other)):
                return self.apply("multiply", factor, inner[0]), inner[1]
        return None
