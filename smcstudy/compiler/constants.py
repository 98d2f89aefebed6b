"""The data that a user's code holds outside its text, such as a dictionary read from a file.

Stores keep its hash, so that must rest on nothing of ours or of a library's, and must not change.
"""

import functools
import hashlib
from collections.abc import Iterator
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from smcstudy.compiler.dependencies import code_bytes, is_users, used_by

_SCALARS = (int, float, str, np.number, np.bool_)


def _is_users_function(thing: Any) -> bool:
    return isinstance(thing, FunctionType) and is_users(thing.__module__)


def _named_by(function: FunctionType) -> list[Any]:
    """But for bare numbers, which its source's hash has, and for such things as `sys.argv`."""
    parts = list(used_by(function))
    libraries = [m for m in parts if isinstance(m, ModuleType) and not is_users(m.__name__)]
    theirs = {id(each) for module in libraries for each in vars(module).values()}
    return [part for part in parts if id(part) not in theirs and not isinstance(part, _SCALARS)]


def _attributes(cls: type) -> list[Any]:
    """Its constants and its methods. Its fields' values are stored anyway."""
    return [
        getattr(value, "fget", value)
        for owner in cls.__mro__
        if is_users(owner.__module__)
        for name, value in vars(owner).items()
        if name in ("__init__", "__call__") or not name.startswith(("__", "_field"))
    ]


def _contents(thing: Any) -> list[Any]:
    if isinstance(thing, dict):
        return sorted(thing.items(), key=lambda item: repr(item[0]))
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, np.ndarray):
        return thing.ravel().tolist()
    if type(thing).__module__.startswith(("pandas", "xarray")) and hasattr(thing, "to_numpy"):
        return [thing.to_numpy()]
    if isinstance(thing, SimpleNamespace) or is_users(type(thing).__module__):
        return [getattr(thing, "__dict__", {}), type(thing)]
    return []


def _members(thing: Any) -> list[Any]:
    if isinstance(thing, type):
        return _attributes(thing)
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, np.vectorize):
        return [thing.pyfunc]
    if _is_users_function(thing):
        return _named_by(thing)
    if isinstance(thing, classmethod) or (callable(thing) and hasattr(thing, "__wrapped__")):
        return [thing.__wrapped__]
    return _contents(thing)


def _values(thing: Any, with_code: bool, seen: dict[int, Any]) -> Iterator[bytes]:
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "biuf":
        yield repr(thing.shape).encode() + thing.astype(float).tobytes()
    elif isinstance(thing, _SCALARS):
        yield f"{thing},".encode(errors="replace")
    elif isinstance(thing, tuple | frozenset) or id(thing) not in seen:
        seen[id(thing)] = thing
        if with_code and _is_users_function(thing):
            numbers = tuple(each for each in used_by(thing) if isinstance(each, int | float))
            yield code_bytes(thing.__code__) + repr(numbers).encode()
        for member in _members(thing):
            yield from _values(member, with_code, seen)


def constants_fingerprint(code: Any, with_code: bool = True) -> str:
    """Of what a class or a function reaches.

    `with_code` takes in the functions that are wrapped, or kept as data. A file's are in its text.
    """
    return hashlib.sha256(b"".join(_values(code, with_code, {}))).hexdigest()
