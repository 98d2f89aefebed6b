"""Inputs and real time, against independent answers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smcstudy as s
from smcstudy import InputError, Normal, fit_rate, log_likelihood, run_filter, simulate
from tests.helpers import ROOT, assert_agrees, z_score

pytestmark = pytest.mark.filterwarnings("error:.*plain Python")
RNG = np.random.default_rng(0)
TIMES, POWER = np.cumsum(RNG.uniform(0.2, 3, 15)).round(2), RNG.uniform(0, 2, 15).round(2)
HEATER = "model=file", f"model.path={ROOT / 'examples/heater.py'}", "filter=bootstrap"
SIZES = "study.n_particles=[200,3200]", "study.replicates=60"


def room_by_kalman(y, gaps, power):
    mean, var, means, variances, total = 15.0, 4.0, [], [], 0.0
    for seen, gap, push in zip(y, gaps, power, strict=True):
        kept, settled = np.exp(-0.3 * gap), 10 + 2 * push / 0.3
        mean, var = settled + kept * (mean - settled), kept**2 * var + 0.5 * (1 - kept**2) / 0.6
        total += stats.norm(mean, np.sqrt(var + 0.25)).logpdf(seen)
        mean, var = mean + var / (var + 0.25) * (seen - mean), var * 0.25 / (var + 0.25)
        means.append(mean)
        variances.append(var)
    return np.array(means), np.array(variances), total


@pytest.fixture
def room(tmp_path):
    model = {"name": "file", "path": ROOT / "examples/heater.py"}
    y = simulate(
        model, time=TIMES, inputs={"power": POWER}, start_time=0
    ).observations.values.ravel()
    frame = pd.DataFrame({"time": TIMES, "y": y, "power": POWER})
    frame.to_csv(tmp_path / "room.csv", index=False)
    return model, frame, (*HEATER, f"data.path={tmp_path}/room.csv", "data.inputs=[power]")


@pytest.mark.parametrize("start", [0.0, TIMES[0]], ids=["before", "observed"])
def test_uneven_times_with_a_control_match_kalman(study, room, start):
    model, frame, arguments = room
    means, variances, total = room_by_kalman(frame.y, np.diff(TIMES, prepend=start), POWER)
    results = study(*arguments, *SIZES, f"data.start_time={start}")
    np.testing.assert_allclose(results.reference.sel(component="temperature"), means, atol=1e-5)
    assert results.reference_log_likelihood == pytest.approx(total, abs=1e-5)
    assert fit_rate(results).pooled_verdict.sel(norm="l2") == "consistent"
    assert results.input_power.values.tolist() == POWER.tolist()
    run = assert_agrees(model, frame, means, total, inputs=["power"], start_time=start)
    np.testing.assert_allclose(run.spread[:, 0], np.sqrt(variances), rtol=0.25)


@pytest.mark.parametrize(
    "more",
    [
        ["study.smoother=ffbs", "data.start_time=0"],
        ["study.smoother=paris"],
        [f"data.start_time={TIMES[0]}"],
    ],
)
def test_smoothers_read_u_too(study, room, more):
    results = study(
        *room[2], *more, "study=smoothing_rate", "study.n_particles=300", "study.replicates=30"
    )
    assert results.attrs["reference"] == "grid smoother"
    assert np.abs(z_score(results.estimate[0], results.reference)).max() < 4.5


def test_a_changed_input_is_a_different_study(cli, room, tmp_path):
    assert cli(*room[2], *SIZES, "study.replicates=2")[0] == 0
    room[1].assign(power=POWER + 1).to_csv(tmp_path / "room.csv", index=False)
    assert "inputs have changed" in cli(*room[2])[1]


class Integrator(NamedTuple):
    states = ("total", "steps", "last")
    accumulators = ("steps",)
    max_step = 0.5

    def initial(self, u):
        return s.Fixed([u.rain, 0.0, 0.0])

    def advance(self, t, x, u, rng):
        return x[0] + u.rain * u.dt, x[1] + 1, u.time

    def observation(self, t, x, u):
        return s.Normal(x[0] + 0 * u.rain, 1.0), s.Poisson(x[1])


@pytest.mark.parametrize("interpolation", ["linear", "constant"])
def test_sub_steps_see_a_table_of_inputs_at_their_starts(interpolation):
    table = pd.DataFrame(
        {
            "date": pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-09"]),
            "rain": [1.0, 5.0, 2.0],
        }
    )
    times = pd.to_datetime(["2020-01-02 00:00", "2020-01-02 06:00", "2020-01-04 12:00"])
    options = {
        "time": times,
        "start_time": "2020-01-01",
        "inputs": table,
        "interpolation": interpolation,
    }
    records = simulate(Integrator(), **options)
    starts, lengths = (
        np.array([0, 0.5, 1, *(1.25 + 0.45 * np.arange(5))]),
        [0.5, 0.5, 0.25, *[0.45] * 5],
    )
    rain = (
        np.interp(starts, [0, 2, 8], [1, 5, 2])
        if interpolation == "linear"
        else np.where(starts < 2, 1, 5)
    )
    expected = np.column_stack(
        [1 + np.cumsum(rain * lengths)[[1, 2, 7]], [2, 1, 5], 18262 + starts[[1, 2, 7]]]
    )
    np.testing.assert_allclose(records.state[0], expected, rtol=1e-12)
    np.testing.assert_allclose(
        run_filter(Integrator(), records.observations[0].values, 20, **options).estimate,
        expected,
        rtol=1e-12,
    )


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"power": POWER[:-1]}, "14 values for 15 observations"),
        ({"power": np.where(TIMES > 9, np.nan, 1)}, "power is missing or NaN in row"),
        (pd.DataFrame({"time": [-9.0, 5.0], "power": [1.0, 2.0]}), "do not span"),
        ({"heat": POWER}, "reads u.power.*The inputs are: heat"),
        (None, "reads u.power"),
        ({"power": POWER, "dt": POWER}, "u.dt is taken"),
    ],
)
def test_faulty_inputs_are_refused(room, inputs, message):
    with pytest.raises(InputError, match=message):
        run_filter(room[0], room[1][["time", "y"]], inputs=inputs)


class Offset(NamedTuple):
    """Its likelihood is greatest when each input meets its own observation."""

    def initial(self):
        return Normal(0.0, 0.0)

    def transition(self, t, x):
        return Normal(x, 0.0)

    def observation(self, t, x, u):
        return Normal(x + u.a, 1.0)


DAILY = pd.Series([1.0, 2.0, 4.0], pd.date_range("2020-01-01", periods=3))
PAIRED = 3 * stats.norm.logpdf(0.0)


@pytest.mark.filterwarnings("ignore:The (rows run newest first|inputs go with)")
@pytest.mark.parametrize("y", [DAILY, DAILY[::-1]], ids=["oldest first", "newest first"])
def test_inputs_stay_with_their_observations(y):
    by_rows = {"a": y.to_numpy()}, {"a": y}, pd.DataFrame({"a": y.to_numpy()})
    by_dates = {"a": y[::-1]}, {"a": y.iloc[[1, 0, 2]]}
    for inputs in by_rows + by_dates:
        assert log_likelihood(Offset(), y, 10, inputs=inputs) == pytest.approx(PAIRED)


def test_so_do_those_of_a_second_file(study, room, tmp_path):
    frame, sizes = room[1], ("study.n_particles=20", "study.replicates=2")
    frame[["time", "y"]][::-1].to_csv(tmp_path / "y.csv", index=False)
    frame[["power"]][::-1].to_csv(tmp_path / "u.csv", index=False)
    files = f"data.path={tmp_path}/y.csv", f"data.inputs_path={tmp_path}/u.csv"
    assert study(*HEATER, *files, *sizes).input_power.values.tolist() == POWER.tolist()


@pytest.mark.parametrize("index", [DAILY.index.shift(1), [2, 0, 1]])
def test_inputs_with_another_index_are_paired_by_position_with_a_warning(index):
    with pytest.warns(UserWarning, match="different indexes"):
        found = log_likelihood(Offset(), DAILY, 10, inputs={"a": DAILY.set_axis(index)})
    assert found == pytest.approx(PAIRED)


@pytest.mark.parametrize("y", [DAILY.index.to_numpy(), np.array([1j, 0])])
def test_dates_and_complex_numbers_are_not_observations(y):
    with pytest.raises(InputError, match="must be finite numbers"):
        log_likelihood("ar1", y)
