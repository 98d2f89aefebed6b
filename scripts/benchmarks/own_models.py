"""Models as users write them: how fast they run, and how soon they first answer."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from scripts.benchmarks.contest import (
    ROOT,
    contestant,
    disagreement,
    python_of,
    race,
    table,
)
from scripts.benchmarks.filtering import task_for

MODELS = Path(__file__).parent / "models"
_ONE_LINE = """
import time, numba, numpy as np
began = time.perf_counter()
numba.njit(lambda x: np.exp(x) + 1)(np.ones(3))
print(time.perf_counter() - began)
"""
_FIRST_ANSWER = """
import sys, time, numpy as np
from smcstudy import run_filter
began = time.perf_counter()
exec(sys.stdin.read())
run_filter(Wavy(), np.ones(250), 1000)
print(time.perf_counter() - began)
"""


def from_file(path: Path) -> tuple[str, str]:
    return "model=file", f"model.path={path}"


@contextlib.contextmanager
def dhaka() -> Iterator[tuple[str, ...]]:
    """The overrides for the cholera model, on the data that pypomp ships."""
    command = [python_of("pypomp"), "-m", "scripts.benchmarks.with_pypomp", "data"]
    data = Path(json.loads(subprocess.check_output(command, cwd=ROOT)))
    inputs = pd.read_csv(data / "covars.csv", index_col=0)
    inputs.insert(0, "time", pd.read_csv(data / "covart.csv").iloc[:, 1].to_numpy())
    with tempfile.TemporaryDirectory() as folder:
        inputs.to_csv(Path(folder, "inputs.csv"), index=False)
        yield (
            *from_file(ROOT / "examples/cholera.py"),
            f"data.path={data / 'dacca.csv'}",
            "data.columns=[cholera.deaths]",
            "data.start_time=1891",
            f"data.inputs_path={folder}/inputs.csv",
        )


def _elementary_functions() -> Iterator[list[Any]]:
    with contestant("smcstudy") as one, contestant("smcstudy") as other:
        wavy = task_for(1000, *from_file(MODELS / "wavy.py"))
        ours, growth = race({"wavy": (one, wavy), "growth": (other, task_for(1000))}).values()
    costs = [each.seconds / 250_000 * 1e9 for each in (ours, growth)]
    yield ["sin, log1p and exp, N = 1,000", "growth", *costs, costs[1] / costs[0]]


def _cholera() -> Iterator[list[Any]]:
    with (
        dhaka() as overrides,
        contestant("smcstudy") as ours,
        contestant("pypomp", JAX_ENABLE_X64="1") as double,
        contestant("pypomp") as single,
    ):
        task = task_for(5000, *overrides) | {"result": "log_likelihood"}
        everyone = {"ours": ours, "float64": double, "float32": single}
        results = race({name: (who, task) for name, who in everyone.items()})
    costs = {name: each.seconds / (5000 * 600) * 1e9 for name, each in results.items()}
    errors = {name: scipy.stats.sem(each.estimates, axis=None) for name, each in results.items()}
    said = {
        name: f"{np.mean(each.estimates):.2f} ± {errors[name]:.2f}"
        for name, each in results.items()
    }
    for name in ("float64", "float32"):
        disagreement(results["ours"], results[name])
        work, other = f"Dhaka, N = 5,000: {said['ours']}", f"pypomp, {name}: {said[name]}"
        yield [work, other, costs["ours"], costs[name], costs[name] / costs["ours"]]


def against_others() -> None:
    """Users' models on one core, in ns for a particle and an observation"""
    rows = (row for rows in (_elementary_functions, _cholera) for row in rows())
    table(["work", "against", "ours, ns", "theirs, ns", "times as fast"], rows)


def first_answer() -> None:
    """From a new model to its first answer, in a new process, with the library's kernels cached"""

    def seconds(program: str) -> float:
        edited = (MODELS / "wavy.py").read_text().replace("0.5", repr(np.random.uniform(0.4, 0.6)))
        command = [sys.executable, "-c", program]
        return float(subprocess.check_output(command, input=edited, text=True, env=os.environ))

    laps = [[seconds(_FIRST_ANSWER), seconds(_ONE_LINE)] for _ in range(6)]
    ours, numbas = np.median(laps[1:], axis=0).tolist()
    table(
        ["run_filter, s", "numba on one line, s", "ratio"],
        [[ours, numbas, ours / numbas]],
    )
