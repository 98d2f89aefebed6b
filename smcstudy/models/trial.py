"""Calling a user's methods on a small cloud, so that whatever is wrong gets a clear message."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.errors import InputError
from smcstudy.kernels.clouds import as_rows
from smcstudy.kernels.draws import stream
from smcstudy.models.loading import describe_error

# A prime that no state dimension is likely to equal, so that a transposed cloud shows.
N = 53


class Trial:
    def __init__(self, model: Any) -> None:
        self.model, self.name = model, type(model).__name__
        self.rng = stream(0, "probe")

    def sampled(self, method: str, sample: Callable[[Rng], Values], shape: Any = None) -> Floats:
        """A cloud, made read-only so that a method that changes it shows."""
        with self.trying(method):
            seed = int(self.rng.integers(2**32))
            cloud, again = (np.array(sample(stream(seed, "")), float) for _ in range(2))
        self.check_cloud(method, cloud, shape)
        if not np.array_equal(cloud, again, equal_nan=True):
            raise self.fault(
                method, "is random by itself. Draw only from the `rng` that is passed in"
            )
        cloud.flags.writeable = False
        return cloud

    def require(self, method: str, needed_by: str) -> None:
        if not callable(getattr(type(self.model), method, None)):
            raise InputError(
                f"{needed_by} needs the model to have a method `{method}`, and {self.name} has "
                "none. Add it (see docs/models.md), or choose another model."
            )

    @contextmanager
    def trying(self, method: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except Exception as error:
            hint = ""
            if "read-only" in str(error):
                hint = " A method must not change the cloud that it is given."
            elif "broadcast" in str(error):
                hint = f" Check the shapes: a cloud is (n,) or (d, n), here with n = {N}."
            message = f"{self.name}.{method} failed: {describe_error(error)}.{hint}"
            raise InputError(message) from None

    def fault(self, method: str, problem: str) -> InputError:
        return InputError(f"{self.name}.{method} {problem}.")

    def check_cloud(self, method: str, cloud: Floats, shape: Any) -> None:
        fits = cloud.ndim in (1, 2) and cloud.shape[-1] == N and cloud.shape != (N, N)
        if not fits or shape not in (None, cloud.shape):
            wanted = shape or f"({N},) for a scalar or (d, {N}) for a vector"
            problem = f"gives draws of shape {cloud.shape} for {N} particles; it must be {wanted}"
            raise self.fault(method, problem)
        # NaN in some channels of an observation means that they were not seen.
        is_partial = method == "observation" and cloud.ndim == 2 and not np.isinf(cloud).any()
        if not (np.isfinite(cloud).all() or is_partial):
            raise self.fault(method, "gives NaN or infinite draws. Is a variance negative?")

    def per_particle(self, method: str, compute: Callable[[], Values]) -> None:
        with self.trying(method):
            values = np.asarray(compute(), float)
        if values.shape not in ((), (1,), (N,)):
            problem = f"gives log values of shape {values.shape} for {N} particles, not ({N},)"
            raise self.fault(method, problem)
        if not (values < np.inf).all():
            raise self.fault(method, "gives a log density of NaN or +inf. Is a variance zero?")

    def rows(self, method: str, compute: Callable[[], Values]) -> Floats:
        """What a method returns as a cloud or as a tuple of arrays, with shape (k, n)."""
        with self.trying(method):
            values = compute()
            if not isinstance(values, tuple) and np.shape(values)[-1:] != (N,):
                shape = f"shape {np.shape(values)} for {N} particles"
                raise self.fault(method, f"gives {shape}; it must be ({N},) or (k, {N})")
            return as_rows(values, N)
