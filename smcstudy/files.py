"""Where the package and its cache lie, and how to write a file safely."""

import contextlib
import functools
import importlib.util
import os
import secrets
import sys
import sysconfig
import tempfile
from pathlib import Path

PACKAGE = Path(__file__).parent
# Code that lies under none of these is the user's.
LIBRARIES = (
    str(PACKAGE) + os.sep,
    *(sysconfig.get_path(k) for k in ("stdlib", "purelib", "platlib")),
)

# Those that numba, pandas, xarray, zarr or Ray use if they seem to be installed.
_OPTIONAL_LIBRARIES = (
    *("coverage", "dask", "distributed", "cubed", "cupy", "sparse", "pint", "cftime", "flox"),
    *("bottleneck", "numbagg", "numexpr", "polars", "jax", "torch", "tensorflow"),
)


def hide_folders_named_as_libraries() -> None:
    """Python takes any folder for a package, so `output=coverage` would break numba's import."""
    for name in _OPTIONAL_LIBRARIES:
        places = (os.path.join(folder, name) for folder in ("", *sys.path[:2]))
        if name not in sys.modules and any(map(os.path.isdir, places)):
            spec = importlib.util.find_spec(name)
            if spec and spec.origin is None:
                sys.modules[name] = None  # type: ignore[assignment]


@functools.cache
def cache_folder() -> Path:
    """The first writable of $SMCSTUDY_CACHE, the user's cache folder and a temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("SMCSTUDY_CACHE") or Path(home, "smcstudy"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="smcstudy"))


def write_atomically(path: Path, content: bytes) -> None:
    folder, name = os.path.split(path)
    partial = os.path.join(folder, f".{name}.{secrets.token_hex(4)}")
    if folder and not os.path.isdir(folder):
        os.makedirs(folder, exist_ok=True)
    try:
        with open(partial, "wb") as file:
            file.write(content)
        os.replace(partial, path)
    except BaseException:
        Path(partial).unlink(missing_ok=True)
        raise
