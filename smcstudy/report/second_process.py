"""A second process that draws half of a report's figures, which take longer than a small study."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator

from smcstudy.report.content import Figure

Drawings = dict[int, dict[str, bytes]]
_waiting: list[subprocess.Popen[bytes]] = []


def start() -> None:
    """Early, so that it imports matplotlib during the study. It ends when this process does."""
    program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import serve; serve()"
    with contextlib.suppress(OSError):
        pipe, command = subprocess.PIPE, [sys.executable, "-c", program]
        _waiting.append(
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        )


@contextlib.contextmanager
def drawing(figures: dict[int, Figure]) -> Iterator[Drawings | None]:
    """The drawings arrive on leaving. None if it was not started, and empty if it failed."""
    if not _waiting:
        yield None
        return
    with _waiting.pop() as process:
        assert process.stdin and process.stdout
        with contextlib.suppress(OSError), process.stdin:
            pickle.dump(figures, process.stdin)
        yield (drawings := Drawings())
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            drawings |= pickle.load(process.stdout)


def serve() -> None:
    from smcstudy.report.figures import draw

    figures = pickle.load(sys.stdin.buffer)
    pickle.dump({k: draw(figure) for k, figure in figures.items()}, sys.stdout.buffer)
    sys.stdout.flush()
    os._exit(0)  # its parent waits, and there is nothing to tidy
