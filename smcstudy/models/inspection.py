"""Tries a model's methods on a small cloud, in Python, before anything is compiled or run.

Compiled code checks no bounds and broadcasts silently, so a wrong shape must be caught here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.errors import InputError
from smcstudy.kernels.clouds import as_rows
from smcstudy.kernels.draws import stream
from smcstudy.models.loading import describe_error

# A prime that no state dimension is likely to equal, so that a transposed cloud shows.
N = 53


@dataclass(frozen=True)
class Shapes:
    state: tuple[int, ...]  # () for a scalar, (d,) for a vector
    observation: tuple[int, ...]
    has_density: bool  # whether the transition has one


@dataclass(frozen=True)
class _Moved:
    """A model's own move, as a law to draw from."""

    model: Any
    x: Floats
    y: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        return self.model.move(1, self.x, self.y, rng)[0]


class Probe:
    """A model with a small cloud at times 0 and 1, on which to try its methods."""

    def __init__(self, model: Any) -> None:
        self.model, self.name = model, type(model).__name__
        self.rng = stream(0, "probe")
        for method in ("initial", "transition", "observation"):
            self.require(method, "Every study")
        self.x0 = self.draw("initial", model.initial)
        self.x1 = self.draw("transition", lambda: model.transition(1, self.x0), self.x0.shape)
        self.y = self.draw("observation", lambda: model.observation(1, self.x1))[..., 0].copy()[()]
        self.per_particle("observation", lambda: model.observation(1, self.x1).logpdf(self.y))
        self.shapes = Shapes(self.x0.shape[:-1], np.shape(self.y), self._has_density())
        if hasattr(model, "move"):
            self.draw("move", lambda: _Moved(model, self.x0, self.y), self.x0.shape)
            self.per_particle("move", lambda: model.move(1, self.x0, self.y, self.rng)[1])
        if hasattr(model, "conditional_mean"):
            self.rows("conditional_mean", lambda: model.conditional_mean(self.x1))

    def require(self, method: str, needed_by: str) -> None:
        if not callable(getattr(type(self.model), method, None)):
            raise InputError(
                f"{needed_by} needs the model to have a method `{method}`, and {self.name} has "
                "none. Add it (see docs/models.md), or choose another model."
            )

    def require_density(self, needed_by: str, mend: str) -> None:
        if not self.shapes.has_density:
            raise InputError(
                f"{needed_by} needs a transition density, and {self.name} has none: the law that "
                f"`transition` returns has no `logpdf`, or is singular. {mend}"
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

    def draw(self, method: str, law: Callable[[], Any], shape: Any = None) -> Floats:
        with self.trying(method):
            if not hasattr(law(), "sample"):
                kind = type(law()).__name__
                raise self.fault(method, f"must return a distribution such as Normal, not {kind}")
            self._check_covariance(method, law())
            seed = int(self.rng.integers(2**32))
            cloud, again = (np.array(law().sample(stream(seed, ""), N), float) for _ in range(2))
        self.check_cloud(method, cloud, shape)
        if not np.array_equal(cloud, again):
            raise self.fault(method, "is random by itself. Draw only from the `rng` of `sample`")
        cloud.flags.writeable = False
        return cloud

    def check_cloud(self, method: str, cloud: Floats, shape: Any) -> None:
        fits = cloud.ndim in (1, 2) and cloud.shape[-1] == N and cloud.shape != (N, N)
        if not fits or shape not in (None, cloud.shape):
            wanted = shape or f"({N},) for a scalar or (d, {N}) for a vector"
            problem = f"gives draws of shape {cloud.shape} for {N} particles; it must be {wanted}"
            raise self.fault(method, problem)
        if not np.isfinite(cloud).all():
            raise self.fault(method, "gives NaN or infinite draws. Is a variance negative?")

    def _check_covariance(self, method: str, law: Any) -> None:
        kind = type(law)
        if kind.__module__ != "smcstudy.models.distributions":
            return
        if kind.__name__ == "MultivariateNormal":
            d = len(law.mean)
            if np.shape(law.cov) != (d, d) or np.shape(law.mean)[1:] not in ((), (1,), (N,)):
                shapes = f"{np.shape(law.mean)} and {np.shape(law.cov)}"
                wanted = f"(d,) or (d, {N}), and (d, d)"
                raise self.fault(method, f"has a mean and cov of shapes {shapes}, not {wanted}")
            if not np.allclose(law.cov, np.transpose(law.cov), equal_nan=True):
                raise self.fault(method, "has a covariance that is not symmetric")
        elif np.any(np.less(getattr(law, "sd", getattr(law, "scale", 0)), 0)):
            raise self.fault(method, "has a negative standard deviation or scale")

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

    def _has_density(self) -> bool:
        """Looks at the second step too: the first may draw from a prior that does have one."""
        for t, x in enumerate((self.x0, self.x1), 1):
            with self.trying("transition"):
                law = self.model.transition(t, x)
                if not hasattr(law, "logpdf"):
                    return False
                densities = law.logpdf(law.sample(self.rng, N))
            if not np.isfinite(densities).all():
                return False
            self.per_particle("transition", lambda densities=densities: densities)  # type: ignore[misc]
        return True

    def check_proposal(self, needed_by: str) -> None:
        self.require("proposal", needed_by)
        self.require_density(needed_by, "Use filter=bootstrap.")
        x = self.draw("proposal", lambda: self.model.proposal(1, self.x0, self.y), self.x0.shape)
        self.per_particle("proposal", lambda: self.model.proposal(1, self.x0, self.y).logpdf(x))

    def check_adjustment(self, needed_by: str) -> None:
        self.require("log_adjustment", needed_by)
        self.per_particle("log_adjustment", lambda: self.model.log_adjustment(1, self.x0, self.y))

    def shaped(self, table: Floats) -> Floats:
        """Observations of shape (T, channels), in the form that the model's methods take."""
        channels = int(np.prod(self.shapes.observation))
        if table.shape[1] != channels:
            raise InputError(
                f"{self.name} observes {channels} number(s) at each step, and the data has "
                f"{table.shape[1]} column(s). Choose the columns with data.columns=[...]."
            )
        return np.array(table.reshape(len(table), *self.shapes.observation), float, order="C")
