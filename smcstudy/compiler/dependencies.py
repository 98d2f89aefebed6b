"""What a model's methods reach: their helpers, distributions and constants.

Walking them lets users call plain functions and classes of their own from compiled methods, and
tells when anything that compiled code has frozen has changed.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from smcstudy.compiler.bytecode import uses
from smcstudy.compiler.jit import users_helper, with_methods
from smcstudy.files import LIBRARIES

Follow = Callable[[FunctionType], Iterator[Any]]
_frozen: dict[Any, list[Any]] = {}


def is_named_tuple(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, tuple) and hasattr(thing, "_fields")


def _is_users(module: ModuleType | None) -> bool:
    if module is None or module.__name__ in sys.builtin_module_names:
        return False
    return not (getattr(module, "__file__", None) or "").startswith(LIBRARIES)


def _used_by(function: FunctionType) -> Iterator[Any]:
    yield from function.__defaults__ or ()
    yield from (use.value for use in uses(function))


def _mentioned_by(function: FunctionType) -> Iterator[Any]:
    """As `_used_by`, and any global that shares its name with an attribute. Stores hash these."""
    names = _names(function.__code__)
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    yield from function.__defaults__ or ()
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, ModuleType) and _is_users(value):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def methods_of(thing: Any) -> list[FunctionType]:
    """Of a NamedTuple class, or of a user's class or object."""
    cls = thing if isinstance(thing, type) else type(thing)
    if not (is_named_tuple(cls) or _is_users(sys.modules.get(cls.__module__))):
        return []
    members = [member for owner in cls.__mro__[:-1] for member in vars(owner).values()]
    unwrapped = (getattr(each, "fget", each) for each in members)
    return list(filter(inspect.isfunction, unwrapped))


def _is_users_function(thing: Any) -> bool:
    return inspect.isfunction(thing) and _is_users(sys.modules.get(thing.__module__))


def _reached(thing: Any, seen: dict[int, Any], follow: Follow, into_classes: bool) -> None:
    if id(thing) in seen:
        return
    seen[id(thing)] = thing
    functions = []
    if is_named_tuple(thing):
        functions = methods_of(thing) if into_classes else []
    elif _is_users(sys.modules.get(getattr(thing, "__module__", None) or "")):
        functions = [getattr(thing, "py_func", thing)]
    for function in filter(inspect.isfunction, functions):
        for used in follow(function):
            _reached(used, seen, follow, into_classes)


def reached_from(start: Any, follow: Follow = _used_by, into_classes: bool = True) -> list[Any]:
    seen: dict[int, Any] = {}
    _reached(start, seen, follow, into_classes)
    return list(seen.values())


def users_functions(start: FunctionType) -> list[FunctionType]:
    """Those that `start` calls by name, directly or not."""
    reached = (getattr(each, "py_func", each) for each in reached_from(start, into_classes=False))
    return list(filter(_is_users_function, reached))


def expose_to_numba(cls: type) -> str | None:
    """Returns the name of a function whose globals have changed since numba froze them, if any."""
    stale = None
    for thing in reached_from(cls):
        if is_named_tuple(thing):
            with_methods(thing)
        elif _is_users_function(thing):
            users_helper(thing)
        else:
            continue
        state = [_constant_bytes(used) or (callable(used) and used) for used in reached_from(thing)]
        if _frozen.setdefault(thing, state) != state:
            stale = thing.__name__
    return stale


def _constant_bytes(thing: Any) -> bytes:
    if isinstance(thing, np.ndarray) and thing.dtype != object:
        return f"{thing.dtype}{thing.shape}".encode() + thing.tobytes()
    if isinstance(thing, tuple):
        return b"(" + b",".join(map(_constant_bytes, thing)) + b")"
    return repr(thing).encode() if isinstance(thing, int | float | str | np.number) else b""


def fingerprint(cls: type, source: bytes) -> str:
    """A hash of a model's file, of the user's other files that it calls, and of its constants."""
    digest = hashlib.sha256(source)
    for thing in reached_from(cls, _mentioned_by):
        digest.update(_constant_bytes(thing))
        module = inspect.getmodule(thing) if callable(thing) else None
        if module and _is_users(module) and module.__name__ != cls.__module__:
            digest.update(Path(inspect.getfile(module)).read_bytes())
    return digest.hexdigest()
