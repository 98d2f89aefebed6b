"""A contestant's side of the race. It imports nothing that a peer's environment lacks."""

import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any

# A batch of runs, which returns the estimates of each.
Batch = Callable[[], Any]


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def seconds_a_run(batch: Batch) -> float:
    began = time.perf_counter()
    runs = len(batch())
    return (time.perf_counter() - began) / runs


def serve(prepare: Callable[[dict[str, Any]], list[Batch]]) -> None:
    """`prepare` gives the ways to do a task. The fastest of them is the one that races."""
    for request in map(json.loads, sys.stdin):
        if "task" in request:
            trials = []
            for batch in prepare(request["task"]):
                began = time.perf_counter()
                runs = len(batch())
                first, later = time.perf_counter() - began, seconds_a_run(batch)
                trials.append((later, max(0.0, first - runs * later), batch))
            _, answer, fastest = min(trials, key=lambda trial: trial[0])
        else:
            estimates, began = [], time.perf_counter()
            while (elapsed := time.perf_counter() - began) < request["seconds"]:
                estimates.extend(fastest())
            kept = [estimate.tolist() for estimate in estimates[:100]]
            answer = {"seconds": elapsed / len(estimates), "estimates": kept}
        print(json.dumps(answer), flush=True)
