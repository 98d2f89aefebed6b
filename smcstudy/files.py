"""Where the package and its cache lie, and how to write a file safely."""

import contextlib
import functools
import os
import secrets
import sysconfig
import tempfile
from pathlib import Path

PACKAGE = Path(__file__).parent
# Code that lies under none of these is the user's.
LIBRARIES = (
    str(PACKAGE) + os.sep,
    *(sysconfig.get_path(k) for k in ("stdlib", "purelib", "platlib")),
)


@functools.cache
def cache_folder() -> Path:
    """The first writable of $SMCSTUDY_CACHE, the user's cache folder and a temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("SMCSTUDY_CACHE") or Path(home, "smcstudy"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="smcstudy"))


def write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
