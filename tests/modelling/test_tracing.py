"""A traced model must give what plain Python gives, and any other must not be traced."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from smcstudy import Laplace, Normal, StudentT
from smcstudy.filters.options import filter_options
from smcstudy.filters.run import NoCollector, needs_of, run_record
from smcstudy.filters.targets import Target
from smcstudy.kernels.draws import stream
from smcstudy.modelling.runner import Runner
from smcstudy.modelling.timeline import Timeline
from smcstudy.modelling.traced import Needs

ODD = [0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 7.0, 1e-200, 1e200, -800.0, 800.0, np.inf, -np.inf, np.nan]
FORMULAS = [
    *(f"np.{name}(x)" for name in ("exp", "log", "log1p", "expm1", "sin", "cos", "tan", "tanh")),
    *(f"np.{name}(x)" for name in ("sqrt", "abs", "sign", "floor", "rint", "arctan", "arcsin")),
    *(f"np.{name}(x, a)" for name in ("maximum", "minimum", "logaddexp", "arctan2", "power")),
    *("x / a", "a / x", "x % a", "x**2", "x**-1", "a**x", "np.clip(x, -1, a)", "(x > a) * 2.0"),
    "np.where((x < 0) | np.isnan(x), a, x)",
    "sum([x > 0, x > a]) + (x > 0) * (x < a)",
    "np.array([[1.0, a]]) @ np.stack((x, 2 * x))",
    "np.linalg.norm(np.stack((x, 0 * x + a)), axis=0)",
]


def model_of(formula, a=1.7, mean="x"):
    function, centre = (eval(f"lambda x, a: {text}", {"np": np}) for text in (formula, mean))

    class Model(NamedTuple):
        a: float

        def initial(self):
            return Normal(0.5, 0.1)

        def transition(self, t, x):
            return Normal(centre(x, self.a), 0.1)

        def observation(self, t, x):
            return Normal(x, 1.0)

        def test_function(self, x):
            return function(x, self.a)

    return Model(a)


def assert_as_in_python(model, x):
    traced = Runner(model).trace(Needs(test_function=True), 24)
    with np.errstate(all="ignore"):
        expected = np.ravel(model.test_function(x))
    np.testing.assert_allclose(traced.model.test_function(x[None])[0], expected, 1e-12, 1e-300)


@pytest.mark.parametrize("formula", FORMULAS)
def test_numpys_functions_keep_their_values_at_the_edges_and_across_blocks(formula):
    assert_as_in_python(model_of(formula), np.append(np.linspace(-9, 9, 600), ODD))


TERMS = st.recursive(
    st.sampled_from(["x", "a", "0.0", "1.0", "0.5", "np.exp(x)"]),
    lambda terms: (
        st.builds("({} {} {})".format, terms, st.sampled_from("+*"), terms)
        | st.builds("({} / (1 + {}))".format, terms, terms)
        | st.builds("np.{}({})".format, st.sampled_from(["sqrt", "tanh", "log1p"]), terms)
        | st.builds("np.where({} > 0.77, {}, {})".format, terms, terms, terms)
    ),
    max_leaves=8,
)


@given(TERMS)
def test_any_formula_keeps_its_value(formula):
    assert_as_in_python(model_of(f"{formula} + 0 * x"), np.linspace(0.1, 3, 37))


@pytest.mark.parametrize(
    "formula",
    [
        "np.sum([x > 3, x > 5], axis=0)",
        "np.mean([x > 3, x > 5], axis=0)",
        "np.stack([x > 3, x > 5]).sum(0)",
        "(x > 3) + (x > 5)",
        "(x > 3) * (x > 4) + (x > 5)",
        "np.maximum(x > 3, x > 4) + np.abs(x > 5)",
        "np.array([True, True]) @ np.stack([x > 3, x > 5])",
        "np.diff(np.stack([x > 3, x > 5]), axis=0)[0]",
        "(40 * x).astype(np.int8)",
        "[z := np.zeros(len(x)), np.maximum(x - 3, 0, out=z)][0]",
        "[z := np.zeros(len(x), bool), np.greater(x, 3, out=z)][0]",
        "[z := np.sqrt(x + 3), np.nan_to_num(z, copy=False)][0]",
    ],
)
def test_no_trace_is_wrong_in_states_that_its_first_cloud_did_not_reach(formula):
    model = model_of(f"({formula}) + 0.0 * x")
    if Runner(model).trace(Needs(test_function=True), 24):
        assert_as_in_python(model, np.linspace(-9, 9, 100))


@pytest.mark.parametrize(
    "mean", ["x - x.mean()", "x[::-1]", "x / len(x)", "np.cumsum(x)", "x + x[0]", "np.sort(x)"]
)
def test_a_model_whose_particles_meet_is_not_traced(mean):
    assert Runner(model_of("x", mean=mean)).trace(Needs(), 24) is None


def test_a_branch_on_the_size_of_the_cloud_is_noticed_at_that_size():
    runner = Runner(model_of("x", mean="x * (2 if len(x) > 500 else 1)"))
    assert runner.trace(Needs(), 100) and runner.trace(Needs(), 1000) is None


class Ramp(NamedTuple):
    """Its particles stay where they are, and their log weights are `slope` times the state."""

    slope: float
    floor: float = -np.inf

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(x, 1.0)

    def observation(self, t, x):
        return Normal(x, 1.0)

    def move(self, t, x, y, rng):
        return x, np.where(x < self.floor, -np.inf, self.slope * x)


@pytest.mark.parametrize("n", [5, 256, 257, 1000])
@pytest.mark.parametrize(
    "model", [Ramp(1.0), Ramp(200.0), Ramp(500.0), Ramp(1e4), Ramp(-1e4), Ramp(3.0, 0.9)]
)
def test_weights_are_right_however_far_a_later_block_outweighs_the_first(model, n):
    x, carried = np.linspace(0, 1, n), np.where(np.arange(n) % 7 == 3, -np.inf, np.cos(range(n)))
    traced, everyone = Runner(model).trace(Needs(), n), np.empty(0, np.uint32)
    found = traced.model.propagated(1, x[None], everyone, carried, np.zeros(1), stream(0, ""))
    logs = model.move(1, x, 0.0, None)[1] + carried
    weights = softmax(logs)
    np.testing.assert_allclose(found.log_weights, logs, rtol=1e-13)
    np.testing.assert_allclose(found.weights.relative / found.weights.total, weights, 1e-10, 1e-300)
    assert found.weights.log_total == pytest.approx(logsumexp(logs), rel=1e-13)
    assert found.weights.ess == pytest.approx(1 / (weights @ weights))
    assert found.means[0] == pytest.approx(weights @ x, rel=1e-10)


class Switching(NamedTuple):
    """Its branches differ in their laws, and so in their draws."""

    a: float = 0.9

    def initial(self):
        return Normal(0.0, 1.0) if self.a < 1 else Laplace(0.0, 1.0)

    def transition(self, t, x):
        if t == 4:
            return StudentT(5.0, x, 1.0)
        if t % 3 == 0 and self.a > 0:
            return Laplace(-x, 0.5)
        return Normal(self.a * x, max(0.3, 2 / t))

    def observation(self, t, x):
        return Normal(x, 3.0) if t > 6 else Normal(np.tanh(x), 1.0)

    def proposal(self, t, x, y):
        return Normal((x + y) / 2, 2.0) if y > 0 else Normal(x, 2.0)


class Lockdown(NamedTuple):
    """It branches between the sub-steps of one interval."""

    max_step = 0.3

    def initial(self):
        return Normal(0.0, 1.0)

    def advance(self, t, x, u, rng):
        return x + u.dt if np.cos(3 * u.time) > 0 else x + u.dt * rng.normal(0.0, 1.0, x.shape)

    def observation(self, t, x):
        return Normal(x, 2.0)


@pytest.mark.parametrize("filter", ["bootstrap", "guided"])
@pytest.mark.parametrize("model", [Switching(), Switching(-0.5), Switching(1.1)])
def test_branches_on_the_time_the_data_and_parameters_are_traced(model, filter):
    assert_runs_as_in_python(model, filter)


def test_so_are_branches_within_an_interval():
    assert_runs_as_in_python(Lockdown(), "bootstrap")


def assert_runs_as_in_python(model, filter):
    y = np.where(np.arange(12) == 5, np.nan, np.cos(np.arange(12.0)))
    runner = Runner(model, timeline=Timeline(12), record=y[:, None])
    method = filter_options(filter, {}).method(runner.probe, 12, [300])
    problem = method, Target(), NoCollector(), y, np.arange(1, 13), 300
    assert runner.trace(needs_of(method, Target()), 300).fields == model._fields
    found = run_record(runner, *problem, stream(0, ""))
    with runner.uncompiled():
        expected = run_record(runner, *problem, stream(0, ""))
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-9)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-10)


@pytest.mark.parametrize(
    "mean", ["x if x[0] > 0 else -x", "x * next(k for k in range(99) if a < k)"]
)
def test_a_branch_on_the_state_or_a_long_search_is_not_traced_with_symbols(mean):
    assert Runner(model_of("x", mean=mean)).trace(Needs(), 24, may_fix_values=False) is None
