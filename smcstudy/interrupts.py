"""Stopping by a signal, without crashing in compiled code and without cutting the saving short."""

import _signal  # type: ignore[import-not-found]
import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any


def _is_converting(frame: FrameType) -> bool:
    """Whether numba's machine code may have called it, to convert an argument or a result.

    An exception there is lost, or crashes the process. Yet it is the first Python to run after a
    long call, and so it is where a signal is handled.
    """
    module, name = str(frame.f_globals.get("__name__")), frame.f_code.co_name
    helpers = ("numba.core.serialize", "_numba_unpickle"), ("ctypes", "cast")
    return module.startswith("namedtuple_") or (module, name) in helpers


def _when_safe(frame: FrameType | None, act: Callable[[], Any]) -> None:
    """Now, or as soon as the compiled function has returned to its caller."""
    caller, tracer = None, sys.gettrace()
    while frame:
        caller = frame.f_back if _is_converting(frame) else caller
        frame = frame.f_back
    if caller is None:
        act()
        return

    def on_return(*_: Any) -> None:
        sys.settrace(tracer)
        act()

    caller.f_trace, caller.f_trace_opcodes = on_return, True
    sys.settrace(lambda *_: None)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def safe_ctrl_c() -> Iterator[None]:
    """Ctrl-C does whatever it did before."""
    # The wrappers in `signal` would add a twentieth to a small call of `log_likelihood`.
    before = _signal.getsignal(signal.SIGINT)
    if not (callable(before) and _is_main_thread()):
        yield
        return
    _signal.signal(signal.SIGINT, lambda *given: _when_safe(given[1], lambda: before(*given)))
    try:
        yield
    finally:
        _signal.signal(signal.SIGINT, before)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Make SIGTERM act as Ctrl-C does, and let no second signal cut the saving short."""
    received: list[int] = []

    def stop() -> None:
        raise KeyboardInterrupt

    def interrupt(number: int, frame: FrameType | None) -> None:
        for each in stops:
            signal.signal(each, signal.SIG_IGN)
        received.append(number)
        _when_safe(frame, stop)

    stops = (signal.SIGINT, signal.SIGTERM) if _is_main_thread() else ()
    before = [signal.signal(each, interrupt) for each in stops]
    try:
        yield
    except KeyboardInterrupt as error:
        # Ray raises one of its own, which does not say which signal it was.
        raise KeyboardInterrupt(*received, *error.args) from None
    finally:
        for each, handler in zip(stops, before, strict=True):
            signal.signal(each, handler or signal.SIG_DFL)
