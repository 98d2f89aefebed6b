"""A user's own filter, and own study."""

import os
import signal
import time
from typing import NamedTuple

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from smcstudy import (
    InputError,
    Normal,
    compare,
    error_table,
    fit_rate,
    open_study,
    open_sweep,
    run_study,
)
from tests.helpers import ROOT, SMALL, assert_same_results, finish, launch, summary

EXAMPLES = ROOT / "examples"
PLAIN = (EXAMPLES / "plain_bootstrap.py").read_text()
SIZES = "model=ar1", "data.length=15", "study.n_particles=[64,256,1024]", "study.replicates=40"


def verdict(results):
    return fit_rate(results).pooled_verdict.sel(norm="l2")


def written(folder, text, section="study"):
    (folder / "mine.py").write_text(f"import numpy as np\n{text}")
    return f"{section}=file", f"{section}.path={folder / 'mine.py'}"


def test_one_sweep_judges_and_ranks_own_filters_beside_ours(cli, tmp_path):
    (tmp_path / "buggy.py").write_text(
        PLAIN.replace("np.exp(log_weights", "np.exp(0.8 * log_weights")
    )
    names = "plain_bootstrap.py", "quasi_monte_carlo.py", "with_pfilter.py"
    paths = [str(tmp_path / "buggy.py"), *(str(EXAMPLES / name) for name in names)]
    swept = (
        "filter=bootstrap,file",
        f"filter.path={','.join(paths)}",
        "filter.resampling=stratified",
    )
    status, text = cli("-m", *SIZES, *swept)
    sweep = open_sweep(tmp_path / "out")
    own = verdict(sweep).sel({"filter": "file", "filter.path": paths})
    assert status == 0 and own.values.tolist() == ["slower", "consistent", "faster", "consistent"]
    table = compare(sweep)
    assert table.sizes["job"] == 5 and "borne out by" in text
    assert "quasi" in table.pooled_error_ratio.idxmin().item()
    assert "buggy" in table.pooled_error_ratio.idxmax().item()
    assert sweep.ess.sel({"filter": "file", "filter.path": paths[-1]}).notnull().all()


def test_extras_and_keywords_of_a_filter_for_a_vector_state(study, tmp_path):
    extras = 'return {"estimate": np.array(means), "top": np.ones(len(means)) * a, "pair": [n, 2]}'
    text = PLAIN.replace("n, rng):", "n, rng, a=1):").replace("return np.array(means)", extras)
    own = written(tmp_path, text, "filter")
    results = study(*SMALL, *own, "model=linear_gaussian", "filter.a=1e-3", "study.times=[2,5]")
    assert results.estimate.shape == (2, 6, 2, 4) and results.top.dims[-1] == "time"
    assert (results.top == 1e-3).all() and results.pair[1, 0].values.tolist() == [40, 2]
    assert summary(tmp_path / "out")["extras"]["pair, N = 40"]["mean"] == 21


def test_variants_may_mix_own_and_built_in_filters(cli, tmp_path):
    own = f"variants.mine.filter={{name:file,path:'{EXAMPLES / 'plain_bootstrap.py'}'}}"
    status, text = cli(*SMALL, own, "variants.ours.filter.name=robust")
    page = (tmp_path / "out/report.html").read_text()
    assert status == 0 and "Least error" in text and "ours: Interventions" in page
    assert "mine: Interventions" not in page


@pytest.mark.parametrize(
    ("body", "more", "message"),
    [
        ("return np.zeros(len(y) + 1)", [], "It must be (12,)"),
        ("return np.zeros((1, len(y)))", [], "It must be (12,)"),
        ("return {'means': y}", [], "no `estimate`"),
        ("return {'estimate': y, 'log_likelihood': y}", [], "one number"),
        ("return {'estimate': y, 'status': 1}", [], "Rename"),
        ("return None", [], "returns None"),
        ("return 1 / 0", [], "mine.py, line 3"),
        ("return y", ["filter.resampling=systematic"], "not a config key"),
        ("return y", ["study=coverage"], "particle_rate"),
    ],
)
def test_a_faulty_filter_is_refused_before_the_run(cli, tmp_path, body, more, message):
    own = written(tmp_path, f"def run(model, y, n, rng):\n    {body}", "filter")
    status, text = cli(*SMALL, *own, *more)
    assert status == 2 and message in text and not (tmp_path / "out").exists()


def test_a_study_with_a_truth_gets_bias_error_and_rate(study, tmp_path):
    results = study("study=file", f"study.path={EXAMPLES / 'rare_event.py'}", "study.level=3")
    assert results.reference == ndtr(-3.0) and verdict(results) == "consistent"
    table, errors = error_table(results), results.estimate - results.reference
    np.testing.assert_allclose(table.pooled_l2, np.sqrt((errors**2).mean("replicate")))
    np.testing.assert_allclose(table.bias.squeeze(), errors.mean("replicate"))
    assert summary(tmp_path / "out")["extras"]["hits, N = 6400"]["mean"] == pytest.approx(
        ndtr(1), abs=1e-3
    )


def test_without_a_truth_the_spread_is_judged_against_the_given_slope(study, tmp_path):
    own = written(
        tmp_path, "def replicate(n, rng):\n    return {'top': rng.random((2, 3, n)).max(2)}"
    )
    results = study(*own, "study.expected_slope=-1")
    assert results.top.shape == (4, 500, 2, 3) and verdict(results) == "consistent"
    expected = results.top.std("replicate", ddof=1).values.reshape(4, 1, 6)
    for name in "l2", "spread":
        np.testing.assert_allclose(error_table(results)[name], expected)
    assert verdict(study(*own, into="usual")) == "faster"
    assert summary(tmp_path / "out")["answers"][0].startswith("The spread is")


def test_global_generators_are_seeded_for_each_replicate_and_put_back(study, tmp_path):
    own = written(
        tmp_path,
        "import random\ndef replicate(n, rng):\n    return np.random.rand(), random.random()",
    )
    np.random.seed(3)
    first, second = (study(*own, "study.replicates=20", into=each) for each in "ab")
    assert np.random.rand() == np.random.RandomState(3).rand()
    assert_same_results(first, second)
    assert len(np.unique(first.estimate)) == 160


def test_failures_are_counted_with_the_users_line(cli, tmp_path):
    body = "u = rng.random()\n    assert u > 0.2\n    return u if u < 0.8 else np.nan"
    status, text = cli(
        *written(tmp_path, f"def replicate(n, rng):\n    {body}"), "study.replicates=50"
    )
    assert status == 0 and "raised an exception" in text and "NaN" in text
    assert set(np.unique(open_study(tmp_path / "out").status)) == {1, 3, 4}
    always = written(
        tmp_path,
        "def replicate(n, rng):\n    assert n < 1000 or rng.random() < 0.5\n    return 1.0",
    )
    assert "mine.py, line 3" in cli(*always, "study.replicates=5", into="other")[1]


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("def replicate(n, rng): return rng.random(n)", [], "does not depend on n"),
        ("def replicate(rng): return 1", [], "must take (n, rng)"),
        ("def run(n, rng): return 1", [], "no function replicate"),
        ("def replicate(n, rng, a): return 1", [], "'a'"),
        ("def replicate(n, rng, level=1): return 1", ["study.levle=2"], "Did you mean study.level"),
        ("truth = [1, 2]\ndef replicate(n, rng): return 1", [], "truth must"),
        ("def replicate(n, rng): return 1", ["model=ar1"], "no effect"),
    ],
)
def test_a_faulty_study_is_refused_before_the_run(cli, tmp_path, text, more, message):
    status, said = cli(*written(tmp_path, text), *more)
    assert status == 2 and message in said and not (tmp_path / "out").exists()


def test_an_unseeded_generator_is_warned_of_and_an_edit_is_refused(cli, tmp_path):
    own = written(tmp_path, "def replicate(n, rng): return np.random.default_rng().random()")
    assert "cannot be repeated" in cli(*own, "study.replicates=2")[1]
    written(tmp_path, "def replicate(n, rng): return rng.random()")
    assert "the study source has changed" in cli(*own)[1]


@pytest.mark.thorough
def test_a_killed_study_resumes_to_the_numbers_of_one_worker_and_of_none(study, tmp_path):
    gate = tmp_path / "gate"
    text = "import os, time\ndef replicate(n, rng):\n"
    text += f"    time.sleep(0.05 * os.path.exists({str(gate)!r}))\n"
    own = (
        *written(tmp_path, text + "    return rng.random(n).mean() + np.random.rand()"),
        "study.replicates=100",
    )
    gate.touch()
    process, finished = launch(*own, "cluster.workers=2", f"output={tmp_path}/out"), 0
    while not finished and process.poll() is None:
        time.sleep(0.1)
        finished = (tmp_path / "out/results.zarr").exists() and open_study(
            tmp_path / "out"
        ).status.sum()
    process.kill()
    finish(process, -signal.SIGKILL)
    gate.unlink()
    assert "already stored" in finish(launch(*own, "cluster.workers=1", f"output={tmp_path}/out"))
    assert_same_results(open_study(tmp_path / "out"), study(*own, into="whole"))


class Walk(NamedTuple):
    sd: float = 1.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.9 * x, self.sd)

    def observation(self, t, x):
        return Normal(x, 1.0)


def test_objects_take_the_place_of_files_and_resume(tmp_path, no_figures):
    def run(*overrides, into="a", **objects):
        common = "cluster.in_process=true", f"output={tmp_path / into}", *SMALL[3:]
        return run_study(*common, *overrides, quiet=True, **objects)

    y = np.sin(np.arange(9.0))
    own = run(model=Walk(2.0), observations=pd.Series(y), filter="bootstrap")
    ours = run("model.state_var=4", model="ar1", observations=y, filter="bootstrap", into="b")
    np.testing.assert_allclose(own.estimate, ours.estimate, rtol=1e-9)
    assert run("study.replicates=8", model=Walk(2.0), observations=y).sizes["replicate"] == 8
    with pytest.raises(InputError, match=r"model.sd was 2.0 and is now 3.0"):
        run(model=Walk(3.0), observations=y)
    with pytest.raises(InputError, match="given twice"):
        run("model=ar1", model=Walk())
    for level in 1.0, 1.0:
        run(study=lambda n, rng, level=level: level, truth=1, into="c")
    with pytest.raises(InputError, match="study source has changed"):
        run(study=lambda n, rng, level=2.0: level, truth=1, into="c")


@pytest.mark.thorough
def test_a_notebook_studies_its_own_model_and_filter_on_ray(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")]))
    notebook = nbformat.read(EXAMPLES / "notebook.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    for cell in notebook.cells[-2:]:
        assert cell.outputs[-1]["text"].endswith(
            "consistent\n"
        ) and "plain Python, which" not in str(cell.outputs)
