"""What follows from a model's methods, with the defaults for those that it lacks."""

from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.kernels.clouds import as_floats, as_rows, per_particle
from smcstudy.kernels.gaussian import means_and_factor
from smcstudy.modelling.declarations import has_method


def predicted(model: Any, t: int, x: Floats, rng: Rng) -> Floats:
    return as_floats(model.transition(t, x).sample(rng, x.shape[-1]))


def moved(
    model: Any, is_guided: bool, t: int, x: Floats, y: Values, rng: Rng
) -> tuple[Floats, Floats]:
    """The particles one step on, and their log weights."""
    n = x.shape[-1]
    if not is_guided and has_method(model, "move"):
        x_next, log_weights = model.move(t, x, y, rng)
        return as_floats(x_next), per_particle(log_weights, n)
    if is_guided:
        proposal = model.proposal(t, x, y)
        x_next = as_floats(proposal.sample(rng, n))
        log_ratio = model.transition(t, x).logpdf(x_next) - proposal.logpdf(x_next)
    else:
        x_next, log_ratio = predicted(model, t, x, rng), 0.0
    return x_next, per_particle(log_ratio + model.observation(t, x_next).logpdf(y), n)


def estimating_method(model: Any, by_test_function: bool) -> str | None:
    """That whose mean a filter estimates, or None for the state's own."""
    name = "test_function" if by_test_function else "conditional_mean"
    return name if has_method(model, name) else None


def estimated(model: Any, by_test_function: bool, x: Floats) -> Floats:
    name = estimating_method(model, by_test_function)
    return as_rows(getattr(model, name)(x) if name else x, x.shape[-1])


def stationary_law(model: Any) -> Any:
    return model.stationary() if has_method(model, "stationary") else model.initial()


def gaussian_rows(law: Any, x: Floats) -> Floats:
    """There are none unless the law is normal."""
    return law.gaussian_rows(x) if hasattr(law, "gaussian_rows") else np.empty((0, x.shape[-1]))


def gaussian_form(law: Any, x: Floats) -> tuple[Floats, Floats]:
    """The means (d, n), and the Cholesky factor of the covariance if all particles share one."""
    return means_and_factor(as_floats(gaussian_rows(law, x)), x.size // x.shape[-1])


def factors(model: Any, t: int, x: Floats, x_next: Floats, y: Values) -> tuple[Floats, Floats]:
    """The rows f(x) and g(x′) whose products are the terms S. None, if they are not products."""
    n, n_next = x.shape[-1], x_next.shape[-1]
    if has_method(model, "statistics"):
        return np.empty((0, n)), np.empty((0, n_next))
    if has_method(model, "statistic_products"):
        left, right = model.statistic_products(t, x, x_next, y)
        return as_rows(left, n), as_rows(right, n_next)
    return np.ones((x.size // n, n)), as_rows(x_next, n_next)


def terms(model: Any, t: int, x: Floats, x_next: Floats, y: Values) -> Floats:
    """S of each pair, with shape (statistics, n). A model that states none has S = x′."""
    if has_method(model, "statistics"):
        return as_rows(model.statistics(t, x, x_next, y), x.shape[-1])
    left, right = factors(model, t, x, x_next, y)
    return left * right


def points_of(problem: Any, x: Floats) -> Floats:
    """What a cost is a function of, where a particle holds more than that."""
    return as_floats(problem.point(x)) if has_method(problem, "point") else x
