"""Two processes that draw a report's figures, which take longer than a small study does.

They are started early, and get matplotlib ready during the study. They end when this process does.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence

from smcstudy.report.content import Figure, Panel, Series

Drawings = dict[int, dict[str, bytes]]
_processes: list[subprocess.Popen[bytes]] = []


def start() -> None:
    program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import serve; serve()"
    pipe, command = subprocess.PIPE, [sys.executable, "-c", program]
    with contextlib.suppress(OSError):
        while len(_processes) < 2:
            process = subprocess.Popen(
                command,
                stdin=pipe,
                stdout=pipe,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            _processes.append(process)


def stop() -> None:
    while _processes:
        process = _processes.pop()
        process.kill()
        process.wait()


def drawn(figures: Sequence[Figure]) -> Drawings:
    """By their places. Some or all are left out, if the processes are not there or fail."""
    drawings, numbered = Drawings(), list(enumerate(figures))
    try:
        for k, process in enumerate(_processes):
            assert process.stdin
            pickle.dump(numbered[k :: len(_processes)], process.stdin)
            process.stdin.flush()
        for process in _processes:
            assert process.stdout
            drawings |= pickle.load(process.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        stop()
    return drawings


def serve() -> None:
    gc.set_threshold(100_000)
    if hasattr(os, "nice"):
        os.nice(19)  # the study comes first
    from smcstudy.report.figures import draw

    draw(Figure("", "", [Panel("x", "y", [Series([1, 2], [1, 2], "a")], log="xy")]))
    while True:
        figures = pickle.load(sys.stdin.buffer)
        pickle.dump({k: draw(figure) for k, figure in figures}, sys.stdout.buffer)
        sys.stdout.flush()
