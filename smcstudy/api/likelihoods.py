"""The log-likelihood, for a caller's own optimiser or sampler."""

import os
import pickle
import threading
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smcstudy.api.arguments import (
    audit_once,
    explaining_faults,
    given_data,
    instance,
    runner_for,
)
from smcstudy.arrays import Rng
from smcstudy.filters.options import filter_options
from smcstudy.fingerprints.walk import constants_fingerprint
from smcstudy.fingerprints.watching import Watch
from smcstudy.fitting.likelihood import Likelihood, log_mean_exp
from smcstudy.kernels.draws import Reusable, stream
from smcstudy.model_checks.domains import checking_ranges
from smcstudy.modelling.messages import explained
from smcstudy.options import Count, Options, Whole, validate
from smcstudy.runners.engine import is_symbolic

_KEPT = 16


class LogLikelihood(NamedTuple):
    value: float
    standard_error: float


class _Arguments(Options):
    n_particles: Count
    replicates: Count | None
    seed: Whole | None


class _Memory(threading.local):
    """What earlier calls have set up. A traced model's scratch space serves one thread."""

    def __init__(self) -> None:
        self.known: dict[Any, tuple[Likelihood, Watch]] = {}
        self.seeded, self.unseeded, self.process = Reusable(), Reusable(), os.getpid()

    def generator(self, seed: int | None, n: int, number: int) -> Rng:
        if seed is not None:
            return stream(seed, "filter", n, number, reusing=self.seeded)
        # A forked process must not repeat its parent's draws.
        if self.process != os.getpid():
            self.unseeded, self.process = Reusable(), os.getpid()
        return self.unseeded


_memory = _Memory()


def _all_but_its_values(field: Any) -> Any:
    """What the set-up may rest on. A function would be pickled by its name alone."""
    if is_symbolic(field):
        return getattr(field, "shape", ())
    return (repr(field), constants_fingerprint(field)) if callable(field) else field


def _likelihood(model: Any, n: int, observations: Any, data: dict, options: dict) -> Likelihood:
    others = [_all_but_its_values(field) for field in model], getattr(model, "max_step", None)
    is_plain = type(observations) is np.ndarray and observations.dtype == float
    record = (observations.shape, observations.tobytes()) if is_plain else observations
    key = type(model), pickle.dumps((others, n, record, data, options))
    likelihood, watch = _memory.known.get(key, (None, None))
    if likelihood and watch and watch.is_unchanged():
        return likelihood
    given, is_meant = given_data(observations, **data)
    runner = runner_for(model, given, is_meant)
    assert given.record
    values = runner.probe.shaped(given.record.values)
    chosen = filter_options(options.pop("filter"), options)
    method = chosen.method(runner.probe, len(values), [n])
    audit_once(runner, values)
    if len(_memory.known) >= _KEPT:
        del _memory.known[next(iter(_memory.known))]
    _memory.known[key] = Likelihood(runner, method, values), Watch(type(model))
    return _memory.known[key][0]


def log_likelihood(
    model: Any,
    observations: ArrayLike,
    n_particles: int = 1000,
    *,
    replicates: int | None = None,
    seed: int | np.random.Generator | None = None,
    filter: str = "bootstrap",
    time: Any = None,
    start_time: Any = None,
    inputs: Any = None,
    interpolation: str | None = None,
    **options: Any,
) -> Any:
    """Estimate the log-likelihood. A further call with new parameter values has no set-up to do.

    Parameters
    ----------
    model, observations, n_particles, filter, time, start_time, inputs, interpolation, options
        As for `run_filter`.
    replicates
        How many independent runs to average, on the scale of the likelihood.
    seed
        With none, every call draws afresh, as a sampler needs. A number gives the same draws each
        time. A NumPy Generator gives fresh draws that can be repeated.

    Returns
    -------
    float or LogLikelihood
        A number, which is -inf if every particle got weight zero. With `replicates`, a pair: the
        `value`, and its jackknife `standard_error`.

    Examples
    --------
    >>> value, error = log_likelihood("ar1", [0.3, 1.2, 0.8], 1000, replicates=20, seed=1)
    >>> round(value, 1)
    -4.4
    """
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    given = validate(
        _Arguments, {"n_particles": n_particles, "replicates": replicates, "seed": seed}, ""
    )
    model, n = instance(model), given.n_particles
    data = {"time": time, "inputs": inputs, "start_time": start_time}
    data["interpolation"] = interpolation
    likelihood = _likelihood(model, n, observations, data, options | {"filter": filter})
    runner = likelihood.runner

    def run(number: int) -> float:
        return likelihood(model, n, _memory.generator(given.seed, n, number))

    logs = explaining_faults(runner, lambda: [run(k) for k in range(given.replicates or 1)])
    for note in runner.untold_notes():
        warnings.warn(note, stacklevel=2)
    if invalid := [number for number, value in enumerate(logs) if value != value]:
        with runner.replaying(), checking_ranges():
            cause = explained(lambda: run(invalid[0]), "a weight was NaN or infinite")
        warnings.warn(f"The log-likelihood is NaN: {cause}", stacklevel=2)
    return LogLikelihood(*log_mean_exp(np.array(logs))) if given.replicates else logs[0]
