"""Runs a model in the fastest way that its code allows: traced, by numba, or as plain Python."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.compiler.allocator import keep_freed_memory
from smcstudy.compiler.constants import constants_fingerprint
from smcstudy.compiler.dependencies import code_fingerprint, expose_to_numba
from smcstudy.compiler.dispatch import Dispatch
from smcstudy.errors import InputError
from smcstudy.modelling.binding import Bound, bind, own
from smcstudy.modelling.checker import N
from smcstudy.modelling.declarations import has_method
from smcstudy.modelling.inspection import Probe
from smcstudy.modelling.loading import ModelSource
from smcstudy.modelling.messages import why_uncompiled
from smcstudy.modelling.randomness import refuse_other_generators
from smcstudy.modelling.timeline import Timeline, times_to_try
from smcstudy.modelling.trace_check import agrees_with_python
from smcstudy.modelling.traced import (
    Code,
    Needs,
    TracedModel,
    compile_model,
    fixed_values,
    symbolic_fields,
    tables_of,
)

R = TypeVar("R")
_MOST_SUBSTEPS_CHECKED = 1500
_traces: dict[tuple[Any, ...], Code | None] = {}


class Runner:
    def __init__(
        self,
        model: Any,
        source: ModelSource | None = None,
        compile: bool = True,
        timeline: Timeline | None = None,
        record: Floats | None = None,
    ) -> None:
        """`model` is as its author wrote it, and `self.model` is that bound to the timeline."""
        self.source, self.compile, self.timeline = source, compile, timeline or Timeline(1)
        self.refusals: dict[str, str] = {}  # function name: why numba would not compile it
        keep_freed_memory()
        refuse_other_generators(cast(type, type(model)))
        self.may_trace, self.dispatch = compile, Dispatch()
        self.globals = code_fingerprint(type(model)), constants_fingerprint(type(model))
        self.constants = source.code.constants(type(model)) if source and source.code else ""
        self.stale = expose_to_numba(type(model))
        self.model = bind(model, self.timeline, record)
        self.ran_a_filter = False  # otherwise than by a trace
        self.traced: dict[Needs, TracedModel | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        record = self.model.tables.previous[2:] if isinstance(self.model, Bound) else None
        arguments = (
            self.source,
            self.compile,
            self.timeline,
            record,
            (self.identity(), self.constants),
        )
        return _from_source, arguments, {"refusals": self.refusals}

    @property
    def name(self) -> str:
        return type(own(self.model)).__name__

    def identity(self) -> dict[str, Any]:
        """The model's code and parameter values, as plain data."""
        values = {
            name: np.asarray(value).tolist() for name, value in own(self.model)._asdict().items()
        }
        return {
            "source": self.source.fingerprint() if self.source else id(type(own(self.model))),
            **values,
        }

    def has(self, method: str) -> bool:
        return has_method(self.model, method)

    def trace(self, needs: Needs, n: int, may_fix_values: bool = True) -> TracedModel | None:
        """The model as one program for each method, if its code allows that for n particles.

        Parameters are left as symbols, so that new values need no new trace. Code that branches on
        one is traced with its present values, unless that is not wanted.
        """
        if needs not in self.traced:
            choices = [symbolic_fields(self.model), *[()] * may_fix_values]
            found = (self._traced_with(needs, fields) for fields in dict.fromkeys(choices))
            self.traced[needs] = next(filter(None, found), None) if self.may_trace else None
        if (traced := self.traced[needs]) is None:
            return None
        return traced if self._agrees(traced, needs, n) else None

    def _agrees(self, traced: TracedModel, needs: Needs, n: int) -> bool:
        """Code may branch on the size of the cloud, or on the time, so both are tried."""
        known = traced.code.agrees
        if n not in known:
            traced.take_values(own(self.model))
            known[n] = agrees_with_python(traced, self.probe, needs, n, [1, 2])
        if known[n] and self.times_digest not in known:
            traced.take_values(own(self.model))
            tables, length = tables_of(self.model), self.timeline.length
            each = max(1, len(tables.substeps) // length)
            times = times_to_try(length, _MOST_SUBSTEPS_CHECKED // each)
            known[self.times_digest] = agrees_with_python(traced, self.probe, needs, N, times)
        return known[n] and known[self.times_digest]

    @functools.cached_property
    def times_digest(self) -> str:
        return self.timeline.digest()

    def _traced_with(self, needs: Needs, fields: tuple[str, ...]) -> TracedModel | None:
        model, shapes = self.model, self.probe.shapes
        # Whatever stops a trace, numba or plain Python will run the model, or say what is wrong.
        with contextlib.suppress(Exception):
            kinds, kept = (type(model), type(own(model))), fixed_values(model, fields)
            key = kinds, needs, fields, shapes, pickle.dumps(kept), self.globals
            if key not in _traces:
                _traces[key] = None
                _traces[key] = compile_model(model, shapes, needs, fields)
            if code := _traces[key]:
                return TracedModel(code, model, shapes)
        return None

    @functools.cached_property
    def probe(self) -> Probe:
        return Probe(self.model)

    def __call__(self, function: Callable[..., R], *arguments: Any) -> R:
        self.ran_a_filter |= function.__module__ != "smcstudy.modelling.simulation"
        if self.stale and self.compile:
            self.refusals[function.__name__] = (
                f"{self.stale}, or a global that it uses, has changed; define {self.stale} again"
            )
        if self.compile and function.__name__ not in self.refusals:
            try:
                machine_code = self.dispatch(function, arguments)
            except Exception as error:
                self.refusals[function.__name__] = why_uncompiled(error)
            else:
                return machine_code(*arguments)
        # Compiled code is silent about overflow and log(0); the filter checks the weights itself.
        with np.errstate(all="ignore"):
            return function(*arguments)

    @contextlib.contextmanager
    def uncompiled(self) -> Iterator[None]:
        was_compiling, self.compile = self.compile, False
        try:
            yield
        finally:
            self.compile = was_compiling

    def notice(self) -> str | None:
        if not self.refusals:
            return None
        reason = next(iter(self.refusals.values()))
        return f"{self.name} runs uncompiled, which is slower, because {reason}."


def _from_source(
    source: ModelSource,
    compile: bool,
    timeline: Timeline,
    record: Floats | None,
    expected: tuple[dict[str, Any], str],
) -> Runner:
    runner = Runner(source.build(), source, compile, timeline, record)
    if (runner.identity(), runner.constants) != expected:
        raise InputError(
            f"{runner.name} comes out differently each time its file is loaded. Does the file draw "
            "random constants, or read a file that has changed?"
        )
    return runner
