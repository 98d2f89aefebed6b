"""However a model is run, its code must mean what it does in Python, at every time."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from smcstudy import Normal, log_likelihood
from smcstudy.compiler.jit import compiled
from smcstudy.kernels.draws import stream
from smcstudy.modelling.runner import Runner
from smcstudy.modelling.simulation import simulate
from smcstudy.modelling.timeline import Timeline, times_to_try
from smcstudy.modelling.traced import Needs

SHOCKS, BREAKS = {"20": 3.0}, np.array([10.0, 20.0])


def add_to(total, term):
    total += term


def added_in_place(t):
    total = np.zeros(1)
    if t > 10:
        add_to(total, 0.1 * t)
    return total[0]


def looked_up(t):
    try:
        return {20: 3.0}[t]
    except Exception:
        return 0.0


def following(level):
    """Its state is level(t), all but exactly."""

    class Model(NamedTuple):
        def initial(self):
            return Normal(0.0, 1.0)

        def transition(self, t, x):
            return Normal(0 * x + level(t), 1e-9)

        def observation(self, t, x):
            return Normal(x, 1.0)

    return Model()


TRACEABLE = [
    lambda t: (t > 10) + (t > 20),
    lambda t: sum([t > 10, t > 20]),
    lambda t: np.sum(t > BREAKS),
    lambda t: np.searchsorted(BREAKS, t),
    lambda t: 2.0 if t in range(10, 14) else (-1) ** t,
    lambda t: t // 10 + t**-1,
]
# Each does something else on a symbol than on a number, but not at first.
DECEIVING = [
    added_in_place,
    looked_up,
    lambda t: SHOCKS.get(str(t), 0.0),
    lambda t: 2.0 if isinstance(t, int) and t > 10 else 0.0,
]


@pytest.mark.filterwarnings("ignore:.*runs uncompiled")
@pytest.mark.parametrize("level", [*TRACEABLE, DECEIVING[2]])
def test_the_likelihood_of_a_level_that_changes_with_time(level):
    y = np.cos(np.arange(30.0))
    exact = stats.norm([level(t) for t in range(1, 31)]).logpdf(y).sum()
    assert log_likelihood(following(level), y, 100, seed=1) == pytest.approx(exact)


@pytest.mark.parametrize("length", [30, 100_000])
@pytest.mark.parametrize("level", TRACEABLE + DECEIVING)
def test_only_a_trace_that_holds_at_later_times_is_used(level, length):
    traced = Runner(following(level), timeline=Timeline(length)).trace(Needs(), 100)
    assert (traced is not None) == (level in TRACEABLE)


def test_a_trace_that_held_on_a_short_record_is_tried_again_on_a_longer():
    model = following(looked_up)
    found = [Runner(model, timeline=Timeline(k)).trace(Needs(), 100) for k in (19, 20, 19)]
    assert [each is not None for each in found] == [True, False, True]


@pytest.mark.parametrize("needs", [Needs(), Needs(adjusted=True), Needs(test_function=True)])
def test_the_adjustment_and_the_test_function_are_tried_too(needs):
    class Model(type(following(float))):
        def transition(self, t, x):
            return Normal(x, 1.0)

        def log_adjustment(self, t, x, y):
            return looked_up(t) * x

        def test_function(self, x):
            return x if x.dtype == float else 2 * x

    assert bool(Runner(Model(), timeline=Timeline(30)).trace(needs, 100)) == (needs == Needs())


def powers(t):
    inverse = t
    inverse **= -1
    return t**-2, pow(t, -1), inverse, 2**t, t**12, (-1) ** t, (BREAKS**t)[0], BREAKS[t**2 % 2]


def sums_of_tests(t):
    return (t > 10) + (t > 20), (((t > BREAKS) + (t > 2 * BREAKS)) * 1.0)[0]


class Powers(NamedTuple):
    digits: int = 3

    @property
    def unit(self):
        return 10**-self.digits

    def initial(self):
        return Normal(np.zeros((12, 1)), 0.0)

    def transition(self, t, x):
        a, b, c, d, e, f, g, h = powers(t)
        i, j = sums_of_tests(t)
        rows = [a, b, c, 1.0 * d, 1.0 * e, 1.0 * f, g, h, self.unit, 2**-t, 1.0 * i, j]
        return Normal(np.array(rows).reshape(12, 1), 0.0)

    def observation(self, t, x):
        return Normal(x[0], 1.0)


def test_compiled_powers_and_sums_of_tests_are_those_of_python():
    model = Runner(Powers()).model
    found, expected = (f(model, 70, stream(0, ""))[0] for f in (compiled(simulate), simulate))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("most", [0, 1, 9, 1500])
@pytest.mark.parametrize("length", [1, 10, 1501, 10**7])
def test_the_times_tried_are_few_and_hold_both_ends(length, most):
    times = times_to_try(length, most)
    assert (times[0], times[-1]) == (1, length) and len(times) <= max(2, 1.2 * most)
