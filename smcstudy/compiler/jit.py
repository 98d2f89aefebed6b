"""Decorators that let one piece of source run both compiled and as plain Python.

A `kernel` works on arrays and is always compiled. A `generic` function takes a model: called
from Python it runs as written, and `compiled(function)` is its machine code, built once for each
model class. That is how a model that numba cannot compile still runs the very same algorithms.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numba
from numba.core import types
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import lower_builtin, overload, overload_attribute, register_jitable

from smcstudy.compiler.cache import ContentCache
from smcstudy.compiler.memory import Pipeline
from smcstudy.compiler.semantics import UsersPipeline
from smcstudy.compiler.vector_numpy import with_vector_numpy

F = TypeVar("F", bound=Callable[..., Any])
R = TypeVar("R")

# Division by zero gives inf or NaN, as in NumPy; the check for it would stop loops vectorising.
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# A user's code must mean what it does in Python, where an index past the end raises.
_USERS = OPTIONS | {"boundscheck": True, "pipeline_class": UsersPipeline}

_STAND_INS: ContextVar[dict[str, Callable[..., Any]]] = ContextVar("stand_ins")
_dispatchers: dict[Callable[..., Any], Any] = {}


def kernel(function: F) -> F:
    dispatcher = numba.njit(pipeline_class=Pipeline, **OPTIONS)(function)
    dispatcher._cache = ContentCache(function)
    return dispatcher


def generic(function: F) -> F:
    _dispatchers[function] = dispatcher = kernel(function)
    infer_global(function, types.Dispatcher(dispatcher))
    return function


def compiled(function: F) -> F:
    """For arguments of our own classes alone. With a model, use a `Dispatch`."""
    return _dispatchers[function]


@functools.cache
def helper(function: F) -> F:
    """A small function that compiled code may call, and that stays plain Python elsewhere."""
    compiles_as(function)(lambda *_, **__: getattr(function, "__wrapped__", function))
    return function


@functools.cache
def users_helper(function: F) -> F:
    """As `helper`, for a function of a model's."""
    overload(function, jit_options=_USERS, strict=False)(
        lambda *_, **__: with_vector_numpy(function)
    )
    return function


@contextlib.contextmanager
def standing_in(functions: dict[str, Callable[..., Any]]) -> Iterator[None]:
    """Within this, plain Python calls these in place of the traceable functions of their names."""
    token = _STAND_INS.set(functions)
    try:
        yield
    finally:
        _STAND_INS.reset(token)


def traceable(function: F) -> F:
    """One that needs real numbers, so that a tracer must stand another in for it."""

    @functools.wraps(function)
    def either(*arguments: Any) -> Any:
        return _STAND_INS.get({}).get(function.__name__, function)(*arguments)

    return cast(F, either)


def inlined(function: F) -> F:
    """A helper for inner loops."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def compiles_as(function: Callable[..., Any]) -> Callable[[F], F]:
    """The decorated function picks, from the argument types, what `function` compiles to."""
    return overload(function, jit_options=OPTIONS, strict=False)


def requires(
    method: str, otherwise: Callable[..., Any]
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Run `otherwise` in place of the function when its first argument lacks `method`."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        def either(owner: Any, *arguments: Any) -> Any:
            return (function if hasattr(owner, method) else otherwise)(owner, *arguments)

        @functools.wraps(function)
        def choose(owner: types.Type, *_: types.Type) -> Any:
            return function if hasattr(owner.instance_class, method) else otherwise

        overload(either, jit_options=OPTIONS | {"forceinline": True}, strict=False)(choose)
        return functools.wraps(function)(either)

    return decorate


def is_users_module(name: str | None) -> bool:
    """The built-in models get no more and no less than a user's do."""
    return not str(name).startswith("smcstudy.") or str(name).startswith("smcstudy.models.")


@functools.cache
def _method_type(method: Callable[..., Any]) -> types.Dispatcher:
    is_users = is_users_module(method.__module__)
    options = _USERS if is_users else OPTIONS | {"boundscheck": False, "forceinline": True}
    compile = numba.njit(no_cpython_wrapper=True, **options)
    dispatcher = _dispatchers[method] = compile(with_vector_numpy(method) if is_users else method)
    return types.Dispatcher(dispatcher)


@functools.cache
def _method_of(cls: Any, name: str) -> Any:
    if name != "_replace":
        return inspect.getattr_static(cls, name, None)
    # numba takes no **keywords, so each class gets a `_replace` with its fields spelled out.
    keywords = "".join(f", {field}=None" for field in cls._fields)
    values = ", ".join(f"_or_else({field}, _self.{field})" for field in cls._fields)
    return eval(f"lambda _self{keywords}: _cls({values})", {"_cls": cls, "_or_else": _or_else})


def _or_else(value: Any, default: Any) -> Any:
    return default if value is None else value


@compiles_as(_or_else)
def _compiled_or_else(value: Any, default: Any) -> Any:
    is_absent = value is None or isinstance(value, types.NoneType | types.Omitted)
    return (lambda value, default: default) if is_absent else lambda value, default: value


@functools.cache
def _expose_method(name: str) -> None:
    """numba's `overload_method` would bind the name to one argument list for all classes."""
    call_key = (types.BaseNamedTuple, name)

    @infer_getattr
    class Member(AttributeTemplate):
        key = types.BaseNamedTuple

        def generic_resolve(self, owner: Any, attribute: str) -> Any:
            method = _method_of(owner.instance_class, name)
            if attribute != name or not inspect.isfunction(method):
                return None

            class Call(AbstractTemplate):
                key = call_key

                def generic(self, arguments: Any, keywords: Any) -> Any:
                    callee = _method_type(method)
                    return callee.get_call_type(
                        self.context, (owner, *arguments), keywords
                    ).as_method()

            return types.BoundFunction(Call, owner)

    @lower_builtin(call_key, types.BaseNamedTuple, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = _method_type(_method_of(signature.args[0].instance_class, name))
        call = context.get_function(callee, signature)
        context.add_linking_libs(getattr(call, "libs", ()))
        if len(arguments) < len(signature.args):  # numba leaves out a `self` that has no fields
            arguments = [context.get_constant_null(signature.args[0]), *arguments]
        return call(builder, arguments)


@functools.cache
def _expose_property(name: str) -> None:
    @overload_attribute(types.BaseNamedTuple, name, jit_options=_USERS, strict=False)
    def own_property(self: types.Type) -> Any:
        return getattr(getattr(self.instance_class, name, None), "fget", None)


T = TypeVar("T", bound=type)


def with_methods(cls: T) -> T:
    """Make the methods and properties of a NamedTuple class callable from compiled code."""
    for owner in cls.__mro__[:-2]:
        for name, member in vars(owner).items():
            if isinstance(member, property):
                _expose_property(name)
            elif inspect.isfunction(member) and name[:2] != "__" and name != "_asdict":
                _expose_method(name)
    return cls
