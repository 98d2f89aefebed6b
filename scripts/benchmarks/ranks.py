"""Whether identical jobs share a rank while the machine's load changes."""

import subprocess
import sys
import tempfile

from scripts.benchmarks.contest import table
from smcstudy import compare, open_sweep

# Bursts of work on the cache and the cores, of random lengths, for at most 20 minutes.
_LOAD = """
import time, numpy as np
rng, block, end = np.random.default_rng(), np.ones(2**22), time.time() + 1200
while time.time() < end:
    until = time.time() + rng.uniform(0, 2)
    while time.time() < until:
        np.sqrt(block, out=block)
    time.sleep(rng.uniform(0, 2))
"""
_SWEEP = "-m", "model=ar1", "filter=bootstrap", "study.target_error=0.1,0.2,0.3,0.4"
_SIZES = "study.n_particles=[200,800]", "study.replicates=200", "cluster.in_process=true"


def under_load(sweeps: int = 20) -> None:
    """Ranks of identical jobs, under a changing load"""
    loads, shared = [subprocess.Popen([sys.executable, "-c", _LOAD]) for _ in range(2)], 0
    try:
        for seed in range(sweeps):
            with tempfile.TemporaryDirectory() as folder:
                command = sys.executable, "-m", "smcstudy", *_SWEEP, *_SIZES, f"seed={seed}"
                subprocess.run([*command, f"output={folder}"], check=True, capture_output=True)
                shared += bool((compare(open_sweep(folder)).efficiency_rank == 1).all())
    finally:
        for load in loads:
            load.kill()
    table(["sweeps of four identical jobs", "all four share a rank"], [[sweeps, shared]])
