"""What a model's methods reach: their helpers, distributions and constants.

Walking them lets users call plain functions and classes of their own from compiled methods, and
tells when anything that compiled code has frozen has changed.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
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


def is_users(name: str | None) -> bool:
    """Of a module. Code that was sent by value names one that is not here, or __main__."""
    if not name or name in sys.builtin_module_names or name.startswith("namedtuple_"):
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or not file.startswith(LIBRARIES)


def used_by(function: FunctionType) -> Iterator[Any]:
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    yield from (use.value for use in uses(function))


def _mentioned_by(function: FunctionType) -> Iterator[Any]:
    """As `used_by`, and any global that shares its name with an attribute. Stores hash these."""
    names = names_in(function.__code__)
    if function.__module__ and function.__module__.startswith("smcstudy."):
        # A change in our own code must not change the hash of a user's.
        is_model = function.__module__.startswith("smcstudy.models.")
        yield from filter(is_named_tuple, map(function.__globals__.get, names * is_model))
        return
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    yield from function.__defaults__ or ()
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, ModuleType) and is_users(value.__name__):
            yield from (vars(value)[name] for name in names if name in vars(value))


def names_in(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for each in inner for name in names_in(each))]


def methods_of(thing: Any) -> list[FunctionType]:
    """Of a NamedTuple class, or of a user's class or object."""
    cls = thing if isinstance(thing, type) else type(thing)
    if not (is_named_tuple(cls) or is_users(cls.__module__)):
        return []
    members = [member for owner in cls.__mro__[:-1] for member in vars(owner).values()]
    unwrapped = (getattr(each, "fget", each) for each in members)
    return list(filter(inspect.isfunction, unwrapped))


def _is_built_in_model(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("smcstudy.models.")


def is_users_code(thing: Any) -> bool:
    return inspect.isfunction(thing) and (is_users(thing.__module__) or _is_built_in_model(thing))


def _reached(thing: Any, seen: dict[int, Any], follow: Follow, into_classes: bool) -> None:
    if id(thing) in seen:
        return
    seen[id(thing)] = thing
    functions = []
    if is_named_tuple(thing):
        functions = methods_of(thing) if into_classes else []
    elif is_users(getattr(thing, "__module__", None)) or (
        follow is used_by and _is_built_in_model(thing)
    ):
        functions = [getattr(thing, "py_func", thing)]
        functions += methods_of(thing) if follow is used_by else []
    for function in filter(inspect.isfunction, functions):
        for used in follow(function):
            _reached(used, seen, follow, into_classes)


def reached_from(start: Any, follow: Follow = used_by, into_classes: bool = True) -> list[Any]:
    seen: dict[int, Any] = {}
    _reached(start, seen, follow, into_classes)
    return list(seen.values())


def users_functions(start: FunctionType) -> list[FunctionType]:
    """Those that `start` calls by name, directly or not."""
    reached = (getattr(each, "py_func", each) for each in reached_from(start, into_classes=False))
    return list(filter(is_users_code, reached))


def expose_to_numba(cls: type) -> str | None:
    """Returns the name of a function or a class that has changed since numba froze it, if any."""
    stale = None
    for thing in reached_from(cls):
        if is_named_tuple(thing):
            with_methods(thing)
        elif is_users_code(thing):
            users_helper(thing)
        else:
            continue
        # A notebook's autoreload gives a function new code, and keeps the function.
        state = [
            _constant_bytes(used) or getattr(used, "__code__", callable(used) and used)
            for used in parts_of(thing)
        ]
        if _frozen.setdefault(thing, state) != state:
            stale = thing.__name__
    return stale


def _constant_bytes(thing: Any) -> bytes:
    if isinstance(thing, np.ndarray) and thing.dtype != object:
        return f"{thing.dtype}{thing.shape}".encode() + thing.tobytes()
    if isinstance(thing, tuple):
        return b"(" + b",".join(map(_constant_bytes, thing)) + b")"
    return repr(thing).encode() if isinstance(thing, int | float | str | np.number) else b""


def fingerprint(cls: Callable[..., Any], source: bytes) -> str:
    """A hash of the file, of the user's other files that it calls, and of its constants."""
    digest = hashlib.sha256(source)
    for thing in reached_from(cls, _mentioned_by):
        digest.update(_constant_bytes(thing))
        module = inspect.getmodule(thing) if callable(thing) else None
        if module and is_users(module.__name__) and module.__name__ != cls.__module__:
            digest.update(Path(inspect.getfile(module)).read_bytes())
    return digest.hexdigest()


def parts_of(thing: Any) -> list[Any]:
    """All that a function or a class reaches, also through a partial or an object's fields."""
    if isinstance(thing, functools.partial):
        return [*parts_of(thing.func), *thing.args, *sorted(thing.keywords.items())]
    reached = reached_from(thing)
    return reached + [each for cls in reached for each in methods_of(cls)]


def users_modules(thing: Any) -> list[ModuleType]:
    names = (
        each.__name__ if isinstance(each, ModuleType) else getattr(each, "__module__", None)
        for each in parts_of(thing)
    )
    return [sys.modules[n] for n in dict.fromkeys(names) if n in sys.modules and is_users(n)]


def code_bytes(code: CodeType) -> bytes:
    """Free of the file's name and the line numbers, which change whenever a cell is run."""
    constants = (
        code_bytes(each) if isinstance(each, CodeType) else data_bytes(each)
        for each in code.co_consts
    )
    return code.co_code + repr(code.co_names).encode() + b"".join(constants)


def data_bytes(thing: Any) -> bytes:
    if isinstance(thing, set | frozenset):
        return b"".join(sorted(map(data_bytes, thing)))
    if isinstance(thing, ModuleType | type | FunctionType):
        return thing.__name__.encode()
    if is_users(type(thing).__module__) and hasattr(thing, "__dict__"):
        return b"".join(map(data_bytes, vars(thing).values()))
    with contextlib.suppress(Exception):
        return _constant_bytes(thing) or pickle.dumps(thing)
    return type(thing).__name__.encode()


def code_fingerprint(thing: Any) -> str:
    """A hash of code that has no file: of its bytecode, and of the values that it uses."""
    digest = hashlib.sha256()
    for each in parts_of(thing):
        each = getattr(each, "py_func", each)
        digest.update(code_bytes(each.__code__) if is_users_code(each) else data_bytes(each))
    return digest.hexdigest()
