"""From a graph to a program: loops of fused arithmetic, between calls of samplers and functions.

A program works on a table with one row for each value and one column for each particle of a block.
Its first loop runs once a step, and works out the numbers that all the particles share. Code
that branches on those has a program for each path, and one of the numbers says if it applies.
"""

from typing import Any

from llvmlite import ir

from smcstudy.compiler.loops import Loops, has_fused_multiply_add
from smcstudy.compiler.simd import LANES, broadcast, call
from smcstudy.kernels.elementary import FUNCTIONS
from smcstudy.kernels.lanes import BLOCK
from smcstudy.kernels.samplers import NORMAL, UNIFORM
from smcstudy.tracing.graph import Graph
from smcstudy.tracing.operations import LIBRARY

# An instruction is its kind, then which one of that kind, two rows to read, and one to write.
# SHARED has instead the place of its path's guard, and how many instructions the path has.
SHARED, LOOP, FUNCTION, DRAW = range(4)
Instruction = tuple[int, Any, int, int, int]

_BINARY = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INTRINSICS = {
    "absolute": "fabs",
    **{name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
}
_IN_C = (
    {name: name for name in FUNCTIONS}
    | LIBRARY
    | {"power": "pow", "arctan2": "atan2", "log_gamma": "lgamma"}
)
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)


class Assembler:
    """`outputs` gives the node for each row. Scratch rows and shared numbers follow the given."""

    def __init__(
        self, loops: Loops, graph: Graph, outputs: dict[int, int], rows: int, given: int
    ) -> None:
        self.loops, self.graph, self.nodes = loops, graph, graph.nodes
        self.rows, self.shared = rows, given
        self.row_of = {k: node.detail for k, node in enumerate(graph.nodes) if node.op == "state"}
        self.place_of: dict[int, int] = {}
        self.instructions: list[Instruction] = []
        for calls in self._stages(list(outputs.values())):
            self._run_calls(calls)
        self._loop(outputs)
        guard, length = self._place(graph.guard()), 1 + len(self.instructions)
        self.instructions.insert(0, (SHARED, self._shared_numbers(), guard, length, 0))

    def _is_call(self, k: int) -> bool:
        node = self.nodes[k]
        return node.op == "draw" or (node.varies and node.op in FUNCTIONS)

    def _stages(self, outputs: list[int]) -> list[list[int]]:
        """The calls, in groups that each need one loop before them. Draws keep their order."""
        needed = {*outputs, *self.graph.draws}
        for k in reversed(range(len(self.nodes))):
            needed.update(self.nodes[k].arguments if k in needed else ())
        ready, stages, last_draw = dict[int, int](), dict[int, list[int]](), 0
        for k in sorted(needed):
            ready[k] = max((ready[each] for each in self.nodes[k].arguments), default=0)
            if self.nodes[k].op == "draw":
                ready[k] = last_draw = max(ready[k], last_draw)
            if self._is_call(k):
                stages.setdefault(ready[k], []).append(k)
                ready[k] += 1
        return [stages[stage] for stage in sorted(stages)]

    def _new_row(self) -> int:
        self.rows += 1
        return self.rows - 1

    def _run_calls(self, calls: list[int]) -> None:
        def arguments(k: int) -> tuple[int, ...]:
            node: Any = self.nodes[k]
            return (
                () if node.op == "draw" and node.detail[0] in (NORMAL, UNIFORM) else node.arguments
            )

        lacking = dict.fromkeys(a for k in calls for a in arguments(k) if a not in self.row_of)
        stores = {self._new_row(): node for node in lacking}
        self._loop(stores)
        self.row_of |= {node: row for row, node in stores.items()}
        for k in calls:
            node: Any = self.nodes[k]
            rows: list[Any] = [self.row_of[each] for each in arguments(k)] or [0]
            self.row_of[k] = out = self._new_row()
            kind, which = (
                (DRAW, node.detail[0])
                if node.op == "draw"
                else (FUNCTION, FUNCTIONS.index(node.op))
            )
            self.instructions.append((kind, which, rows[0], rows[-1], out))

    def _loop(self, stores: dict[int, int]) -> None:
        if not (stores := {row: k for row, k in stores.items() if self.row_of.get(k) != row}):
            return
        with self.loops.over_block() as (name, builder, table, shared, start):

            def address(row: Any) -> Any:
                place = builder.gep(table, [builder.add(start, start.type(row * BLOCK))])
                return builder.bitcast(place, _VECTOR.as_pointer())

            def leaf(k: int) -> Any:
                if k in self.row_of:
                    return builder.load(address(self.row_of[k]), align=8)
                if (value := self.graph.value(k)) is not None:
                    return _VECTOR([value] * LANES)
                if not self.nodes[k].varies:
                    return broadcast(
                        builder, builder.load(builder.gep(shared, [start.type(self._place(k))]))
                    )
                return None

            values = self._emitted(builder, list(stores.values()), leaf)
            for row, value in zip(stores, values, strict=True):
                builder.store(value, address(row), align=8)
        self.instructions.append((LOOP, name, 0, 0, 0))

    def _place(self, k: int) -> Any:
        if self.nodes[k].op == "given":
            return self.nodes[k].detail
        if k not in self.place_of:
            self.place_of[k], self.shared = self.shared, self.shared + 1
        return self.place_of[k]

    def _shared_numbers(self) -> str:
        with self.loops.once() as (name, builder, shared):

            def address(place: Any) -> Any:
                return builder.gep(shared, [ir.IntType(64)(place)])

            def leaf(k: int) -> Any:
                if (value := self.graph.value(k)) is not None:
                    return _DOUBLE(value)
                return (
                    builder.load(address(self.nodes[k].detail))
                    if self.nodes[k].op == "given"
                    else None
                )

            values = self._emitted(builder, list(self.place_of), leaf)
            for place, value in zip(self.place_of.values(), values, strict=True):
                builder.store(value, address(place))
        return name

    def _emitted(self, builder: Any, wanted: list[int], leaf: Any) -> list[Any]:
        """`leaf` gives a node's value if it is at hand, and otherwise None."""
        values, waiting, inner = dict[int, Any](), list(wanted), set()
        while waiting:
            if (k := waiting.pop()) not in values and k not in inner:
                if (value := leaf(k)) is None:
                    inner.add(k)
                    waiting += self.nodes[k].arguments
                else:
                    values[k] = value
        for k in sorted(inner):
            op, arguments, _, varies = self.nodes[k]
            operands = [values[each] for each in arguments]
            if (
                op == "divide"
                and varies
                and not self.nodes[arguments[1]].varies
                and has_fused_multiply_add()
            ):
                inverse = leaf(self.graph.apply("divide", self.graph.constant(1), arguments[1]))
                values[k] = _quotient(builder, operands[0], operands[1], inverse)
            else:
                values[k] = _operation(builder, op, operands)
        return [values[k] for k in wanted]


def _filled(like: Any, value: float) -> Any:
    return like.type(value if like.type == _DOUBLE else [value] * LANES)


def _quotient(builder: Any, x: Any, divisor: Any, inverse: Any) -> Any:
    """A product and one correction give the rounded quotient, far sooner than a division does."""
    name, rough = f"llvm.fma.v{LANES}f64", builder.fmul(x, inverse)
    rest = call(builder, name, _VECTOR, builder.fneg(rough), divisor, x)
    exact = call(builder, name, _VECTOR, rest, inverse, rough)
    return builder.select(builder.fcmp_ordered("==", exact, exact), exact, rough)


def _operation(builder: Any, op: str, operands: list[Any]) -> Any:
    """On vectors or on numbers. A test gives 1 or 0."""
    first, is_vector = operands[0], operands[0].type == _VECTOR
    if op in _BINARY:
        return getattr(builder, _BINARY[op])(*operands)
    if op == "negative":
        return builder.fneg(first)
    if op in _INTRINSICS:
        return call(
            builder, f"llvm.{_INTRINSICS[op]}.{f'v{LANES}' * is_vector}f64", first.type, first
        )
    if op in _IN_C and not is_vector:
        return call(builder, _IN_C[op], _DOUBLE, *operands)
    if op in _IN_C:
        for lane in map(ir.IntType(32), range(LANES)):
            found = _operation(
                builder, op, [builder.extract_element(each, lane) for each in operands]
            )
            first = builder.insert_element(first, found, lane)
        return first
    zero = _filled(first, 0.0)
    if op in _COMPARISONS:
        test = builder.fcmp_ordered(_COMPARISONS[op], *operands)
    elif op == "not_equal":
        test = builder.fcmp_unordered("!=", *operands)
    else:
        tests = [builder.fcmp_unordered("!=", each, zero) for each in operands]
        if op == "where":
            return builder.select(tests[0], *operands[1:])
        test = {
            "logical_and": builder.and_,
            "logical_or": builder.or_,
            "logical_not": builder.not_,
        }[op](*tests)
    return builder.select(test, _filled(first, 1.0), zero)
