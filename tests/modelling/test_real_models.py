"""Simulators, and discrete, positive and circular states, against independent answers."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import smcstudy as s
from smcstudy import InputError, fit_rate, open_study, run_filter, simulate
from tests.helpers import ROOT, assert_agrees, summary, z_score

pytestmark = pytest.mark.filterwarnings("error:.*plain Python")
SIZES = "study.n_particles=[200,3200]", "study.replicates=60"
P, LEVELS = (
    np.array([[0.8, 0.2, 0.0], [0.0, 0.8, 0.2], [0.2, 0.0, 0.8]]),
    np.array([-1.0, 0.5, 2.0]),
)


class Regimes(NamedTuple):
    def initial(self):
        return s.Categorical([0.5, 0.3, 0.2])

    def transition(self, t, x):
        return s.Categorical(P[x])

    def observation(self, t, x):
        return s.Normal(LEVELS[x], 0.7)


class RegimesByColumn(Regimes):
    def transition(self, t, x):
        return s.Categorical(P.T[:, x])


@pytest.mark.parametrize("model", [Regimes(), RegimesByColumn()], ids=["rows", "columns"])
def test_three_regimes_match_the_forward_algorithm(model, tmp_path, no_figures):
    y = simulate(model, 20).observations.values.ravel()
    chances, means, total = np.array([0.5, 0.3, 0.2]), [], 0.0
    for seen in y:
        chances = chances @ P * stats.norm(LEVELS, 0.7).pdf(seen)
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
        means.append(chances @ [0, 1, 2])
    here = "cluster.in_process=true", f"output={tmp_path}", "filter=bootstrap"
    results = s.run_study(*here, *SIZES, model=model, observations=y, quiet=True)
    assert results.attrs["reference"] == "forward algorithm"
    np.testing.assert_allclose(results.reference[:, 0], means, atol=1e-12)
    assert results.reference_log_likelihood == pytest.approx(total, abs=1e-10)
    assert abs(z_score(np.exp(results.log_likelihood[-1] - total), 1)) < 4


class Household(NamedTuple):
    states = ("S", "I", "new")
    accumulators = ("new",)
    max_step = 0.5

    def initial(self):
        return s.Fixed((3.0, 1.0, 0.0))

    def advance(self, t, x, u, rng):
        S, I, new = x
        infected = s.Binomial(S, 1 - np.exp(-0.8 * I * u.dt)).sample(rng, len(S))
        cured, died = s.EulerMultinomial(I, (0.5, 0.2), u.dt).sample(rng, len(S))
        return S - infected, I + infected - cured - died, new + infected

    def observation(self, t, x):
        return s.Binomial(x[2], 0.6)


def test_a_tiny_epidemic_matches_enumeration():
    y, law, means, total = [1.0, 0.0, 1.0], {(3, 1, 0): 1.0}, [], 0.0
    for seen in y:
        law = [((S, I, 0), p) for (S, I, _), p in law.items()]
        for _ in range(2):
            law = [
                (
                    (S - a, I + a - b, new + a),
                    p
                    * stats.binom.pmf(a, S, 1 - np.exp(-0.4 * I))
                    * stats.binom.pmf(b, I, 1 - np.exp(-0.35)),
                )
                for (S, I, new), p in law
                for a, b in itertools.product(range(S + 1), range(I + 1))
            ]
        weighed = pd.Series(
            [p * stats.binom.pmf(seen, x[2], 0.6) for x, p in law], [x for x, _ in law]
        )
        weighed = weighed.groupby(level=0).sum()
        total, law = total + np.log(weighed.sum()), (weighed / weighed.sum()).to_dict()
        means.append(np.array(list(law)).T @ list(law.values()))
    assert_agrees(Household(), y, means, total)


class Leverage(NamedTuple):
    def initial(self):
        return s.Normal(0.0, 0.6)

    def transition(self, t, x, u):
        is_known = np.isfinite(u.previous)
        shock = np.where(is_known, u.previous, 0.0) * np.exp(-x / 2)
        return s.Normal(0.9 * x - 0.18 * shock, np.where(is_known, 0.24, 0.3))

    def observation(self, t, x):
        return s.Normal(0.0, np.exp(x / 2))


def test_volatility_with_leverage_matches_a_grid():
    records = simulate(Leverage(), 600)
    x, y = records.state.values.ravel(), records.observations.values.ravel()
    assert np.corrcoef(x[1:] - 0.9 * x[:-1], (y * np.exp(-x / 2))[:-1])[0, 1] == pytest.approx(
        -0.6, abs=0.1
    )
    y = np.where(np.arange(15) == 6, np.nan, y[:15])
    grid = np.linspace(-6, 6, 600)
    mass, means, total = stats.norm(0, 0.6).pdf(grid) * 12 / 599, [], 0.0
    for previous, seen in zip([np.nan, *y], y, strict=False):
        mean, sd = (
            (0.9 * grid, 0.3)
            if np.isnan(previous)
            else (0.9 * grid - 0.18 * previous * np.exp(-grid / 2), 0.24)
        )
        mass = stats.norm(mean, sd).pdf(grid[:, None]) @ mass * 12 / 599
        mass *= 1 if np.isnan(seen) else stats.norm(0, np.exp(grid / 2)).pdf(seen)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        means.append(grid @ mass)
    assert_agrees(Leverage(), y, means, total)


class Heading(NamedTuple):
    states = angles = ("heading",)

    def initial(self):
        return s.VonMises(3.1, 10.0)

    def transition(self, t, x):
        return s.VonMises(x, 30.0)

    def observation(self, t, x):
        return s.VonMises(x, 8.0)


@pytest.mark.parametrize("means", ["auto", "particles"])
def test_a_heading_near_pi_has_a_circular_mean_and_error(tmp_path, no_figures, means):
    y, grid = (
        np.array([3.1, -3.1, 3.14, -3.14, 3.0, -3.0, np.pi]),
        np.linspace(-np.pi, np.pi, 400, endpoint=False),
    )
    mass, expected = stats.vonmises(10, 3.1).pdf(grid), []
    for seen in y:
        mass = (
            stats.vonmises(30, grid).pdf(grid[:, None]) @ mass * stats.vonmises(8, seen).pdf(grid)
        )
        expected.append(np.angle(mass @ np.exp(1j * grid)))
    here = (
        "cluster.in_process=true",
        f"output={tmp_path}",
        "filter=bootstrap",
        f"study.reference={means}",
    )
    results = s.run_study(*here, *SIZES, model=Heading(), observations=y, quiet=True)
    assert np.abs(np.sin((results.reference[:, 0] - expected) / 2)).max() < (
        1e-8 if means == "auto" else 1e-3
    )
    assert np.ptp(results.estimate.values) > 6 and s.error_table(results).l2.max() < 0.05
    assert fit_rate(results).pooled_verdict.sel(norm="l2") == "consistent"


class Gompertz(NamedTuple):
    def initial(self):
        return s.Fixed(1.0)

    def transition(self, t, x):
        return s.LogNormal(0.9 * np.log(x), 1.0)

    def observation(self, t, x):
        return s.LogNormal(np.log(x), 0.5)


def test_a_positive_state_gets_a_grid(tmp_path, no_figures):
    y, mean, var, expected = simulate(Gompertz(), 12).observations.values.ravel(), 0.0, 0.0, []
    for seen in np.log(y):
        mean, var = 0.9 * mean, 0.81 * var + 1
        mean, var = mean + var / (var + 0.25) * (seen - mean), 0.25 * var / (var + 0.25)
        expected.append(np.exp(mean + var / 2))
    here = "cluster.in_process=true", f"output={tmp_path}", "study.replicates=2", SIZES[0]
    results = s.run_study(*here, model=Gompertz(), observations=y, quiet=True)
    np.testing.assert_allclose(results.reference[:, 0], expected, rtol=1e-6)


def test_the_error_on_sir_falls_as_theory_says_with_its_components_named(cli, tmp_path):
    _, text = cli(
        "model=sir",
        "filter=bootstrap",
        "data.length=20",
        "study.n_particles=[200,800,3200]",
        "study.replicates=60",
        "study.reference_particles=30000",
    )
    assert open_study(tmp_path / "out").component.values.tolist() == ["S", "I", "H"]
    assert summary(tmp_path / "out")["rates"]["pooled_l2"]["verdict"] == "consistent"
    page = (tmp_path / "out/report.html").read_text()
    assert ">H</td>" in page and "plain Python, which" not in text
    assert page.index('alt="error_rate"') < page.index("<table>") < page.index('alt="filter"')


class Draining(Household):
    def advance(self, t, x, u, rng):
        flows = s.EulerMultinomial(x[0], (0.1, 2.2 - u.time), u.dt).sample(rng, x.shape[1])
        return x[0] - flows[0], x[1], x[2]


def test_a_negative_rate_is_named_with_its_line(cli):
    with pytest.warns(
        UserWarning, match=r"`rates` of EulerMultinomial is negative.*test_real_models.py, line"
    ):
        run_filter(Draining(), np.zeros(5), 50)
    with pytest.raises(InputError, match="`rates` of EulerMultinomial is negative"):
        simulate(Draining(), 5)
    assert "an effect only" in cli("model=ar1", "data.start_time=-4")[1]


def test_the_command_line_writes_records_that_it_reads_back(cli, tmp_path):
    model = "model=file", f"model.path={ROOT / 'examples/epidemic.py'}", "data.length=9"
    assert cli(*model, "--simulate", tmp_path / "one.csv")[0] == 0
    assert cli(*model, "study.replicates=3", "--simulate", tmp_path / "many.nc")[0] == 0
    one, many = pd.read_csv(tmp_path / "one.csv"), xr.load_dataset(tmp_path / "many.nc")
    assert list(one) == ["time", "y", "S", "I", "H"] and many.state.shape == (3, 9, 3)
    assert one.I.tolist() == many.state.sel(replicate=0, component="I").values.tolist()
    assert "already exists" in cli(*model, "--simulate", tmp_path / "one.csv")[1]
    assert cli(*model, f"data.path={tmp_path}/one.csv", "data.columns=y", "--dry-run")[0] == 0
