import os
import subprocess
import sys

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smcstudy.kernels.lanes import BLOCK, find_pending
from tests.helpers import ROOT

PROGRAM = """
import numba, numpy as np
from numba.core import event
from smcstudy.kernels.resampling import SYSTEMATIC, resample

@numba.njit
def caller(weights, total, rng):
    return resample(SYSTEMATIC, weights, total, 4, rng)

rng = np.random.default_rng(0)
with event.install_recorder("numba:compile") as recorder:
    assert caller(np.array([0.0, 3.0, 1.0]), 4.0, rng).tolist() == [1, 1, 1, 2]
print(*{each.data["dispatcher"].py_func.__name__ for _, each in recorder.buffer})
try:
    caller(np.array([9.0, 3.0, 1.0]), 1.0, rng)
except ValueError as error:
    print(error)
"""


def test_only_the_kernel_that_is_reached_is_compiled_and_by_one_process(tmp_path):
    options = {"env": os.environ | {"SMCSTUDY_CACHE": str(tmp_path)}, "cwd": ROOT, "text": True}
    command = [sys.executable, "-c", PROGRAM]
    both = [subprocess.Popen(command, stdout=subprocess.PIPE, **options) for _ in range(2)]
    said = [each.communicate()[0] for each in both]
    compiled = " ".join(said).split()
    assert compiled.count("systematic") == 1 and "multinomial" not in compiled
    assert all("do not add up" in each for each in said)


@numba.njit
def pending(draws, count):
    places = np.empty(BLOCK, np.uint64)
    return places[: find_pending(draws, count, 0.0, places)]


@given(st.lists(st.sampled_from([-1.0, 0.0, 2.0, np.nan]), max_size=BLOCK))
def test_the_pending_draws_are_listed_in_order(values):
    padded = np.append(values, np.full(64, -1.0))
    assert pending(padded, len(values)).tolist() == [k for k, v in enumerate(values) if not v >= 0]
