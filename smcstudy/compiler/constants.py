"""The data that a user's code holds outside its text, such as a dictionary read from a file."""

import functools
import hashlib
from collections.abc import Iterator
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from smcstudy.compiler.dependencies import code_fingerprint, is_users, is_users_code, parts_of

_SCALARS = (int, float, str, np.number, np.bool_)


def _reached(code: Any) -> list[Any]:
    """But for bare numbers, which its source's hash has, and for such things as `sys.argv`."""
    parts = parts_of(code)
    libraries = [m for m in parts if isinstance(m, ModuleType) and not is_users(m.__name__)]
    theirs = {id(each) for module in libraries for each in vars(module).values()}
    return [part for part in parts if id(part) not in theirs and not isinstance(part, _SCALARS)]


def _is_data(name: str, value: Any) -> bool:
    """Of a class's attribute: not a plain method, a field, or something of Python's own."""
    is_method = hasattr(value, "__get__") and not hasattr(value, "__wrapped__")
    return not (name.startswith(("__", "_field", "_make")) or is_method)


def _members(thing: Any) -> list[Any]:
    if isinstance(thing, dict):
        return sorted(thing.items(), key=lambda item: repr(item[0]))
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, list | tuple):
        return list(thing)
    if is_users_code(thing):
        return _reached(thing)
    if isinstance(thing, np.vectorize):
        return [thing.pyfunc]
    if isinstance(thing, classmethod) or (callable(thing) and hasattr(thing, "__wrapped__")):
        return [thing.__wrapped__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, type):
        owners = (owner for owner in thing.__mro__ if is_users(owner.__module__))
        return [item for owner in owners for item in vars(owner).items() if _is_data(*item)]
    if type(thing).__module__.startswith(("pandas", "xarray")) and hasattr(thing, "to_numpy"):
        return [thing.to_numpy()]
    if isinstance(thing, np.ndarray):
        return thing.ravel().tolist()
    is_open = isinstance(thing, SimpleNamespace) or is_users(type(thing).__module__)
    return [getattr(thing, "__dict__", {})] if is_open else []


def _values(thing: Any, with_code: bool, seen: dict[int, Any]) -> Iterator[bytes]:
    """Numbers and text alone, which read the same under any version of a library."""
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "biuf":
        yield repr(thing.shape).encode() + thing.astype(float).tobytes()
    elif isinstance(thing, _SCALARS):
        yield f"{thing},".encode(errors="replace")
    elif isinstance(thing, tuple | frozenset) or id(thing) not in seen:
        seen[id(thing)] = thing
        if with_code and is_users_code(thing):
            yield code_fingerprint(thing).encode()
        for member in _members(thing):
            yield from _values(member, with_code, seen)


def constants_fingerprint(code: Any, with_code: bool = True) -> str:
    """Of what a class or a function reaches.

    `with_code` takes in the functions that are wrapped, or kept as data. A file's are in its text.
    """
    return hashlib.sha256(b"".join(_values(_reached(code), with_code, {}))).hexdigest()
