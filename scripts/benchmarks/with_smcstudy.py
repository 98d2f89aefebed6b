"""smcstudy's entry: the very call that a worker makes, with its checks and stored statistics."""

import itertools
from typing import Any

import numpy as np

from scripts.benchmarks.serving import Batch, serve, use_one_core
from smcstudy.app.config import compose_jobs
from smcstudy.app.job import Job
from smcstudy.studies.plan import Plan


def plan_of(*overrides: str) -> Plan:
    return Job(compose_jobs(overrides)[0][1]).plan


def prepare(task: dict[str, Any]) -> list[Batch]:
    plan = plan_of(*task["overrides"], f"study.n_particles={task['n']}")
    if "moved" in task:
        return [lambda: plan.run_batch((), np.arange(1)).arrays["pass_log_likelihood"][:, -1:]]
    size = max(1, 10_000 // task["n"])
    starts = itertools.count(0, size)
    result = task.get("result", "estimate")
    return [lambda: plan.run_batch((task["n"],), next(starts) + np.arange(size)).arrays[result]]


if __name__ == "__main__":
    use_one_core()
    serve(prepare)
