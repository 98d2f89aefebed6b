"""A disk cache for compiled code that cannot go stale.

numba's own cache watches only the file that defines a function, and keeps one unlocked index for
all its signatures. Here each signature has its own file, named by a hash of everything that the
machine code depends on, so processes can share the folder and an edit anywhere is a miss.
"""

import contextlib
import functools
import hashlib
import itertools
import pickle
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import bytecode, caching, compiler, serialize, types

from smcstudy.compiler.linking import link_by_symbol
from smcstudy.files import PACKAGE, cache_folder, write_atomically

_NUMERICAL = (
    *("compiler", "kernels", "distributions", "tracing", "modelling", "models"),
    *("filters", "smoothers", "estimation", "references"),
)
# numba's settings that change nothing in the code that it makes.
_IDLE_SETTINGS = ("NUM_THREADS", "CACHE_DIR", "THREADING_LAYER", "COLOR_SCHEME")
# A module outside the package is cacheable once it carries a hash of its contents by this name.
FINGERPRINT = "__smcstudy_fingerprint__"

# numba tells functions of one name apart by a counter that starts at 1 in every process, so cached
# code for two models that are both called `Growth` could claim the same symbol.
bytecode.FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))


@functools.cache
def numerical_fingerprint() -> str:
    """A hash of every source file that can end up in machine code."""
    digest = hashlib.sha256()
    for folder in _NUMERICAL:
        for path in sorted((PACKAGE / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _settings() -> list[tuple[str, str]]:
    """Those of numba that the user has changed, in the environment or in .numba_config.yaml."""
    given = numba.core.config._env_reloader.old_environ
    return sorted(
        (name, str(value))
        for name, value in given.items()
        if name.startswith("NUMBA_") and not name.endswith(_IDLE_SETTINGS)
    )


def _describe(kind: types.Type) -> str:
    """Name an argument's type exactly. LookupError if its class has no fingerprint."""
    if not isinstance(kind, types.BaseTuple):
        return str(kind)
    owner = ""
    if isinstance(kind, types.BaseNamedTuple):
        module = kind.instance_class.__module__
        source = "" if module.startswith("smcstudy.") else vars(sys.modules[module])[FINGERPRINT]
        owner = f"{module}.{kind.instance_class.__qualname__}{source}"
    return f"{owner}({','.join(map(_describe, kind))})"


class ContentCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: tuple[types.Type, ...], codegen: Any) -> Path:
        versions = sys.version, numba.__version__, np.__version__, _settings()
        key = repr(([_describe(kind) for kind in signature], codegen.magic_tuple(), versions))
        digest = hashlib.sha256(key.encode()).hexdigest()[:24]
        return cache_folder() / numerical_fingerprint() / f"{self.name}-{digest}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            stored = pickle.loads(self._path(sig, target_context.codegen()).read_bytes())
        except (LookupError, OSError, EOFError, pickle.UnpicklingError):
            return None
        result = compiler.CompileResult._rebuild(target_context, *stored)
        link_by_symbol(result, _object_file(stored))
        return result

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:
            stored = cres._reduce()
            with contextlib.suppress(LookupError, OSError):
                write_atomically(self._path(sig, cres.codegen), serialize.dumps(stored))
            link_by_symbol(cres, _object_file(stored))


def _object_file(stored: tuple[Any, ...]) -> bytes:
    _name, _kind, (object_file, _bitcode) = stored[0]
    return object_file
