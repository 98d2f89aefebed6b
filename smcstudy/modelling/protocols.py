"""What a model must provide, and what it may.

A model is a NamedTuple of its parameters. Its methods work on a whole cloud `x`, of shape (n,)
for a scalar state or (d, n) for a vector. An observation `y` is a number or has shape (channels,).
"""

from typing import Any, Protocol, runtime_checkable

from smcstudy.arrays import Floats, Rng, Values


class Distribution(Protocol):
    """One law for each particle."""

    def sample(self, rng: Rng, n: int) -> Floats:
        """A cloud of n draws."""

    def logpdf(self, value: Values) -> Floats:
        """One log density for each particle, of one value or of a cloud of values."""


class Bounded(Distribution, Protocol):
    def log_peak(self) -> Values:
        """A bound on `logpdf`, for the rejection sampler of PaRIS."""


@runtime_checkable
class Model(Protocol):
    def initial(self) -> Distribution:
        """The law of X_0."""

    def transition(self, t: int, x: Floats) -> Distribution:
        """The law of X_t given X_{t-1} = x, for t = 1..T."""

    def observation(self, t: int, x: Floats) -> Distribution:
        """The law of Y_t given X_t = x."""


class Guided(Model, Protocol):
    def proposal(self, t: int, x: Floats, y: Values) -> Distribution:
        """The law to draw X_t from, given X_{t-1} = x and Y_t = y."""


class Adjusted(Model, Protocol):
    def log_adjustment(self, t: int, x: Floats, y: Values) -> Floats:
        """The auxiliary filter's log multipliers: ideally log p(Y_t = y | X_{t-1} = x)."""


class Moving(Model, Protocol):
    def move(self, t: int, x: Floats, y: Values, rng: Rng) -> tuple[Floats, Floats]:
        """The next cloud and its log weights, in place of the bootstrap filter's own step."""


class RaoBlackwellised(Model, Protocol):
    def conditional_mean(self, x: Floats) -> Values:
        """E[X_t] given each particle, where a particle holds a law of the state."""


class Solvable(Model, Protocol):
    def exact_filter(self, observations: Floats) -> tuple[Floats, Floats]:
        """For t = 1..T: E[X_t | Y_1..Y_t], and log p(Y_t | Y_1..Y_{t-1})."""


class WithTestFunction(Model, Protocol):
    def test_function(self, x: Floats) -> Values:
        """What to estimate in place of the state: a cloud, or a tuple of arrays."""


@runtime_checkable
class Linear(Model, Protocol):
    def linear_gaussian(self) -> Any:
        """This model as a LinearGaussian, which gives it the Kalman reference."""


class WithStatistics(Model, Protocol):
    def statistics(self, t: int, x: Floats, x_next: Floats, y: Values) -> Values:
        """S(X_{t-1}, X_t, Y_t) for each pair: a cloud, or a tuple of arrays. `y` may be NaN."""


class WithProducts(Model, Protocol):
    def statistic_products(self, t: int, x: Floats, x_next: Floats, y: Values) -> tuple[Any, Any]:
        """The same, and much faster, as S = f(x) * g(x_next): a tuple of f, and a tuple of g."""


class Estimable(Model, Protocol):
    def m_step(self, statistic: Floats) -> "Estimable":
        """The model that maximises EM's objective, given the mean of S. Use `_replace`."""


class Stationary(Model, Protocol):
    def stationary(self) -> Distribution:
        """The law from which each block of block EM starts. By default it is `initial`."""


class Guessing(Model, Protocol):
    def first_guess(self, observations: Floats) -> "Guessing":
        """A model to start estimating from, where study.start says `auto`."""


class Scored(Model, Protocol):
    def score(self, t: int, x: Floats, x_next: Floats, y: Values) -> Values:
        """The gradient in the parameters of log p(X_t = x_next, Y_t = y | X_{t-1} = x)."""

    def ascend(self, step: Floats) -> "Scored":
        """The model with `step` added to those parameters."""


class Problem(Protocol):
    """What sequential Monte Carlo minimisation needs. estimation/minimisation.py has more."""

    def first_points(self, rng: Rng, n: int) -> Floats:
        """The cloud at time 0."""

    def propagate(self, t: int, x: Floats, rng: Rng) -> Floats:
        """The cloud at time t, from the particles selected at time t - 1."""

    def cost(self, t: int, points: Floats, y: Values) -> Floats:
        """The marginal cost of each point."""
