"""The reader of data files, against pandas."""

import statistics
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd

from scripts.benchmarks.contest import table

# Each read has a process of its own, whose peak memory is counted from after the imports.
_SCRIPT = """
import re, sys, time, pandas
from smcstudy.data.observations import ReadingOptions, read_observations
def kilobytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
path, before, began = sys.argv[1], kilobytes("VmRSS"), time.perf_counter()
{}
print(time.perf_counter() - began, (kilobytes("VmHWM") - before) / 1000)
"""
_READS = (
    "read_observations(ReadingOptions(path=path))",
    "pandas.read_csv(path, parse_dates=['date'])",
)


def against_pandas(rows: int = 10**6) -> None:
    """Reading a million dated rows of four columns"""
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(rows, 3)).round(6), columns=list("abc")
    )
    frame.insert(0, "date", pd.date_range("2000-01-01", periods=rows, freq="min"))
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)

        def measured(read: str) -> list[float]:
            command = sys.executable, "-c", _SCRIPT.format(read), file.name
            return list(map(float, subprocess.check_output(command).split()))

        turns = np.array([[measured(read) for read in _READS] for _ in range(5)])
    found = [[statistics.median(turns[:, k, j]) for k in (0, 1)] for j in (0, 1)]
    table(
        ["", "smcstudy", "pandas.read_csv", "ratio"],
        [[name, a, b, a / b] for name, (a, b) in zip(("s", "MB"), found, strict=True)],
    )
