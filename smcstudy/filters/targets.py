"""The test function φ whose filtering expectation is estimated."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from smcstudy.arrays import Floats
from smcstudy.errors import InputError
from smcstudy.kernels.clouds import as_rows
from smcstudy.kernels.jit import generic, kernel, requires
from smcstudy.models.inspection import Probe
from smcstudy.models.protocols import Model, WithTestFunction

TEST_FUNCTIONS = ("identity", "square", "abs", "indicator", "model")
IDENTITY, SQUARE, ABS, INDICATOR, MODELS_OWN = range(len(TEST_FUNCTIONS))


class Target(NamedTuple):
    function: int = IDENTITY
    threshold: float = 0.0  # the indicator is of x > threshold


def target_for(probe: Probe, name: str, threshold: float | None, section: str = "") -> Target:
    if name not in TEST_FUNCTIONS:
        raise InputError(f"{section}test_function must be one of {', '.join(TEST_FUNCTIONS)}.")
    if threshold is not None and name != "indicator":
        raise InputError(f"{section}threshold is for {section}test_function=indicator alone.")
    if name == "model":
        probe.require("test_function", f"{section}test_function=model")
        probe.rows("test_function", lambda: probe.model.test_function(probe.x1))
    return Target(TEST_FUNCTIONS.index(name), float(threshold or 0))


@generic
def evaluate(model: Model, target: Target, x: Floats) -> Floats:
    """φ of each particle, with shape (components, n)."""
    if target.function == MODELS_OWN:
        return _models_own(model, x)
    return _componentwise(target, as_rows(x, x.shape[-1]))


@requires("test_function", otherwise=lambda model, x: as_rows(x, x.shape[-1]))
def _models_own(model: WithTestFunction, x: Floats) -> Floats:
    return as_rows(model.test_function(x), x.shape[-1])


@kernel
def _componentwise(target: Target, rows: Floats) -> Floats:
    if target.function == IDENTITY:
        return rows
    values = np.empty(rows.size)
    for i, x in enumerate(rows.ravel()):
        if target.function == INDICATOR:
            values[i] = x > target.threshold
        else:
            values[i] = x * x if target.function == SQUARE else abs(x)
    return values.reshape(rows.shape)


def gaussian_expectation(target: Target, mean: Floats, variance: Floats) -> Floats:
    sd = np.maximum(np.sqrt(np.maximum(variance, 0)), 1e-150)
    if target.function == INDICATOR:
        return np.where(variance > 0, ndtr((mean - target.threshold) / sd), mean > target.threshold)
    if target.function == ABS:
        z = np.clip(mean / sd, -40, 40)
        return mean * (2 * ndtr(z) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * z * z)
    return mean * mean + variance if target.function == SQUARE else mean
