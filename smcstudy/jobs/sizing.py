"""What a study will need, worked out before it starts."""

import contextlib
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import psutil

from smcstudy.analysis.grouping import GROUPS, RESAMPLES
from smcstudy.errors import InputError
from smcstudy.report.content import number
from smcstudy.runners.trace_check import work_time
from smcstudy.studies.plan import Plan

_MEND = "Lower study.replicates, or store fewer times with study.times=[...]."


def size_text(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{number(size / factor)} {unit}"
    return f"{number(size / 1e3)} kB"


def store_bytes(plan: Plan) -> int:
    return plan.layout.runs * plan.layout.bytes_per_run


def _limits_of_groups(root: Path = Path("/")) -> Iterator[int]:
    """Those of this process's control groups, and of the groups above them."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for each in (Path(group), *Path(group).parents):
                file = root / "sys/fs/cgroup" / controllers / each.relative_to("/") / name
                with contextlib.suppress(OSError, ValueError):
                    yield int(file.read_text())


def _limits_of_slurm() -> Iterator[int]:
    for names in (["MEM_PER_NODE"], ["MEM_PER_CPU", "CPUS_ON_NODE"]):
        with contextlib.suppress(KeyError, ValueError):
            yield 2**20 * math.prod(int(os.environ[f"SLURM_{name}"]) for name in names)


def _memory() -> int:
    limits = psutil.virtual_memory().total, *_limits_of_groups(), *_limits_of_slurm()
    return min(filter(None, limits))


def refuse_if_over_memory(plan: Plan, workers: int) -> None:
    """`workers` counts those on this machine."""
    each = max(study.memory(n) for study, n in map(plan.locate, plan.cells))
    if each * workers > _memory():
        raise InputError(
            f"The study needs about {size_text(each)} of memory for each of {workers} worker(s), "
            f"and this machine has {size_text(_memory())}. Lower study.n_particles, data.length "
            "or cluster.workers."
        )
    rows = 8 * min(GROUPS, plan.layout.replicates) + 3 * RESAMPLES
    if (driver := plan.layout.bytes_per_run * rows + 32 * plan.layout.runs) > _memory():
        raise InputError(
            f"The study's store would take {size_text(store_bytes(plan))} and its analysis about "
            f"{size_text(driver)} of memory, and this machine has {size_text(_memory())}. {_MEND}"
        )


def refuse_if_over_disk(needed: int, folder: Path) -> None:
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if needed > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"The study needs {size_text(needed)} of disk, and {existing} has {size_text(free)} "
            f"free. {_MEND}"
        )


def estimated_cpu_seconds(plan: Plan, rehearsal: float = 0.05, enough: float = math.inf) -> float:
    """From a rehearsal of about so many seconds in each cell. It stops counting at `enough`."""
    total = 0.0
    for study, n in map(plan.locate, plan.cells):
        study.warm_up(n)
        # Ever longer, until the fixed cost of a run no longer counts. The first has set-up to do.
        steps, share, seconds = 2, study.rehearse(n, 1), 0.0
        while seconds < rehearsal and steps < 10_000:
            began = work_time()
            share = study.rehearse(n, steps)
            steps, seconds = 4 * steps, work_time() - began
        total += seconds / share * plan.layout.replicates
        if total > enough:
            break
    return total
