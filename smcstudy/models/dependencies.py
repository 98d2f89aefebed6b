"""What a model's methods reach: their helpers, distributions and constants.

Walking them lets users call plain functions and classes of their own from compiled methods, and
tells when anything that compiled code has frozen has changed.
"""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from smcstudy.kernels.cache import PACKAGE
from smcstudy.kernels.jit import helper, with_methods

_LIBRARIES = (str(PACKAGE), *(sysconfig.get_path(k) for k in ("stdlib", "purelib", "platlib")))
_frozen: dict[Any, list[Any]] = {}


def is_named_tuple(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, tuple) and hasattr(thing, "_fields")


def _is_users(module: ModuleType | None) -> bool:
    if module is None or module.__name__ in sys.builtin_module_names:
        return False
    return not (getattr(module, "__file__", None) or "").startswith(_LIBRARIES)


def _names(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _used_by(function: FunctionType) -> Iterator[Any]:
    names = _names(function.__code__)
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    yield from function.__defaults__ or ()
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, ModuleType) and _is_users(value):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _reached(thing: Any, seen: dict[int, Any]) -> None:
    if id(thing) in seen:
        return
    seen[id(thing)] = thing
    functions = []
    if is_named_tuple(thing):
        members = [member for owner in thing.__mro__[:-2] for member in vars(owner).values()]
        functions = [getattr(member, "fget", member) for member in members]
    elif _is_users(sys.modules.get(getattr(thing, "__module__", None) or "")):
        functions = [getattr(thing, "py_func", thing)]
    for function in filter(inspect.isfunction, functions):
        for used in _used_by(function):
            _reached(used, seen)


def reached_from(start: Any) -> list[Any]:
    seen: dict[int, Any] = {}
    _reached(start, seen)
    return list(seen.values())


def expose_to_numba(cls: type) -> str | None:
    """Returns the name of a function whose globals have changed since numba froze them, if any."""
    stale = None
    for thing in reached_from(cls):
        if is_named_tuple(thing):
            with_methods(thing)
        elif inspect.isfunction(thing) and _is_users(sys.modules.get(thing.__module__)):
            helper(thing)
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
    for thing in reached_from(cls):
        digest.update(_constant_bytes(thing))
        module = inspect.getmodule(thing) if callable(thing) else None
        if module and _is_users(module) and module.__name__ != cls.__module__:
            digest.update(Path(inspect.getfile(module)).read_bytes())
    return digest.hexdigest()
