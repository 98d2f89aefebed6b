"""Small functions written straight in LLVM's language, and calling them from compiled code."""

import contextlib
import functools
import secrets
from collections.abc import Iterator
from typing import Any

from llvmlite import binding, ir
from numba import carray
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from smcstudy.arrays import Floats
from smcstudy.compiler.jit import inlined
from smcstudy.compiler.simd import LANES, call

_NUMBERS, _INDEX = ir.DoubleType().as_pointer(), ir.IntType(64)
# All take a table, the numbers that its columns share, and how many columns are in use.
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_NUMBERS, _NUMBERS, _INDEX])


@functools.cache
def has_fused_multiply_add() -> bool:
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    return "+fma" in features.split(",") or triple.startswith(("aarch64", "arm64"))


class Loops:
    def __init__(self) -> None:
        self.module = ir.Module()

    def _function(self) -> Any:
        function = ir.Function(self.module, _SIGNATURE, f"smcstudy_loop_{secrets.token_hex(8)}")
        for pointer in function.args[:2]:
            pointer.add_attribute("noalias")
        return function

    @contextlib.contextmanager
    def once(self) -> Iterator[tuple[str, Any, Any]]:
        """Yields the function's name, a builder for its body, and the shared numbers."""
        function = self._function()
        builder = ir.IRBuilder(function.append_basic_block())
        yield function.name, builder, function.args[1]
        builder.ret_void()

    @contextlib.contextmanager
    def over_block(self) -> Iterator[tuple[str, Any, Any, Any, Any]]:
        """As `once`, with the table too, and the first column of each vector in turn."""
        function = self._function()
        builder = ir.IRBuilder(function.append_basic_block())
        table, shared, count = function.args
        with cgutils.for_range_slice(builder, _INDEX(0), count, _INDEX(LANES)) as (start, _):
            yield function.name, builder, table, shared, start
        builder.ret_void()

    def addresses(self) -> dict[str, int]:
        """Compiles them for numba's target. They last as long as the process."""
        codegen = cpu_target.target_context.codegen()
        self.module.triple, self.module.data_layout = (
            binding.get_process_triple(),
            codegen._data_layout,
        )
        engine = codegen._engine._ee
        engine.add_module(binding.parse_assembly(str(self.module)))
        engine.finalize_object()
        names = (each.name for each in self.module.functions if not each.is_declaration)
        return {name: engine.get_function_address(name) for name in names}


@intrinsic
def run_loop(_: Any, address: Any, table: Any, shared: Any, count: Any) -> Any:
    """The table and the shared numbers are given by their addresses too."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.inttoptr(each, _NUMBERS) for each in arguments[1:3]]
        builder.call(
            builder.inttoptr(arguments[0], _SIGNATURE.as_pointer()), [*pointers, arguments[3]]
        )

    return types.none(*[types.intp] * 4), codegen


@intrinsic
def read_ahead(_: Any, array: Any, index: Any) -> Any:
    """Asks for an entry of the flattened array in the second cache. It may lie past the end."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), _NUMBERS)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), place, *map(ir.IntType(32), (0, 2, 1)))

    return types.none(array, types.intp), codegen


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    kind = types.CPointer(types.float64)
    return kind(types.intp), lambda context, builder, _, given: builder.inttoptr(given[0], _NUMBERS)


@inlined
def numbers_at(address: int, shape: Any) -> Floats:
    """A view whose references are not counted, which at small N would cost more than the work."""
    return carray(_pointer(address), shape)


@intrinsic(prefer_literal=True)
def on_stack(_: Any, count: Any) -> Any:
    """Room for a constant number of floats, which lasts until the calling function returns."""
    kind = types.Array(types.float64, 1, "C")

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            space = builder.alloca(ir.DoubleType(), count.literal_value)
        space.align = 64
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=space, shape=[arguments[0]], strides=[_INDEX(8)], itemsize=8, meminfo=None
        )
        return array._getvalue()

    return kind(count), codegen
