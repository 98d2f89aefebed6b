"""Compiler passes that give a model's code its meaning in Python, where numba's differs."""

import operator
from collections.abc import Iterator
from typing import Any

from numba.core import compiler, ir, ir_utils, types
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import overload


def _base_of(base: Any, exponent: Any) -> Any:
    raise NotImplementedError("only compiled code calls this")


@overload(_base_of, strict=False)
def _compiled_base_of(base: Any, exponent: Any) -> Any:
    if isinstance(base, types.Integer) and isinstance(exponent, types.Integer):
        return lambda base, exponent: float(base)
    return lambda base, exponent: base


def _operands(code: ir.FunctionIR, value: Any) -> tuple[ir.Var, ir.Var] | None:
    """Those of `a ** b`, `a **= b` or `pow(a, b)`."""
    if not isinstance(value, ir.Expr):
        return None
    if value.op in ("binop", "inplace_binop") and value.fn in (operator.pow, operator.ipow):
        return value.lhs, value.rhs
    is_pow = value.op == "call" and ir_utils.guard(ir_utils.find_const, code, value.func) is pow
    return tuple(value.args) if is_pow and len(value.args) == 2 else None


def _rewritten(code: ir.FunctionIR, block: ir.Block) -> Iterator[ir.Stmt]:
    for statement in block.body:
        power: Any = getattr(statement, "value", None)
        at = statement.loc
        if operands := _operands(code, power):
            exponent = ir_utils.guard(ir_utils.find_const, code, operands[1])
            # A square may be a size or an index, and a real exponent is right as it is.
            if not (isinstance(exponent, float) or (isinstance(exponent, int) and exponent == 2)):
                function, base = (block.scope.redefine("$power", at) for _ in "fb")
                yield ir.Assign(ir.Global("_base_of", _base_of, at), function, at)
                yield ir.Assign(ir.Expr.call(function, operands, (), at), base, at)
                if power.op == "call":
                    power.args = [base, operands[1]]
                else:
                    power.lhs = base
        yield statement


@register_pass(mutates_CFG=False, analysis_only=False)
class _RealPowers(FunctionPass):
    """numba keeps them whole and within 64 bits, so that `t**-1` is 0, and so is `2**70`."""

    _name = "smcstudy_real_powers"

    def __init__(self) -> None:  # abstract in numba
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        for block in code.blocks.values():
            block.body = list(_rewritten(code, block))
        code._definitions = ir_utils.build_definitions(code.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _JoinedTests(FunctionPass):
    """NumPy adds arrays of tests by `or`. Inside a longer expression, numba counts them."""

    _name = "smcstudy_joined_tests"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for term in block.find_exprs("binop"):
                result = state.calltypes[term].return_type
                if term.fn is operator.add and getattr(result, "dtype", None) == types.boolean:
                    term.fn = operator.or_
        return True


class UsersPipeline(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        [passes] = super().define_pipelines()
        passes.add_pass_after(_RealPowers, InlineClosureLikes)
        passes.add_pass_after(_JoinedTests, NopythonTypeInference)
        passes.finalize()
        return [passes]
