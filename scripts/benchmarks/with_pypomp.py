"""The entry of pypomp: its own Dhaka cholera model. JAX_ENABLE_X64 chooses the precision."""

import copy
import itertools
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pypomp

from scripts.benchmarks.serving import Batch, serve, use_one_core


def prepare(task: dict[str, Any]) -> list[Batch]:
    model, keys = pypomp.models.dhaka(), map(jax.random.key, itertools.count())
    start = copy.deepcopy(model.theta)

    def filter_once() -> np.ndarray:
        model.pfilter(J=task["n"], key=next(keys))
        return np.ravel(model.results_history[-1].logLiks)[:, None]

    def search_once() -> np.ndarray:
        moved = {
            name: 0.02 * name.startswith(tuple(task["moved"]))
            for name in model.canonical_param_names
        }
        walk, theta = pypomp.RWSigma(moved), copy.deepcopy(start)
        model.mif(J=task["n"], M=1, rw_sd=walk, theta=theta, key=next(keys))
        return np.ravel(model.results_history[-1].traces_da.sel(variable="logLik"))[-1:, None]

    return [search_once if "moved" in task else filter_once]


if __name__ == "__main__":
    if sys.argv[1:] == ["data"]:
        print(json.dumps(str(Path(pypomp.__file__).parent / "data/dacca")))
    else:
        use_one_core()
        serve(prepare)
