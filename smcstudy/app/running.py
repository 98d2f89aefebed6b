"""Runs a job into its folder: afresh, or whatever is still missing."""

import contextlib
import dataclasses
import json
import signal
import threading
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from smcstudy.analysis.advice import next_round
from smcstudy.analysis.errors import ErrorAnalysis
from smcstudy.analysis.grouping import done, variants
from smcstudy.app import sizing
from smcstudy.app.job import ClusterOptions, Job
from smcstudy.errors import InputError
from smcstudy.execution.actors import actor_pool
from smcstudy.execution.batches import Recorder, run_batches
from smcstudy.execution.pool import InProcess, Pool
from smcstudy.layout import Layout, Status
from smcstudy.report.content import number
from smcstudy.report.files import plain
from smcstudy.report.terminal import Terminal
from smcstudy.storage.format import STORE, open_study
from smcstudy.storage.store import Store, annotate, stored_attrs
from smcstudy.studies.base import RateOptions
from smcstudy.studies.plan import Plan
from smcstudy.studies.shared.filtering import FilteringStudy


class Session(contextlib.ExitStack):
    """The workers that one command's jobs share. They are started when first needed."""

    def __init__(self, cluster: ClusterOptions, terminal: Terminal) -> None:
        super().__init__()
        self.cluster, self.terminal = cluster, terminal

    @cached_property
    def pool(self) -> Pool:
        if self.cluster.in_process:
            return InProcess()
        pool = self.enter_context(
            actor_pool(self.cluster.address, self.cluster.workers, Plan.__module__)
        )
        self.enter_context(interruptible())  # Ray has just put in a handler of its own
        return pool


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Make SIGTERM act as Ctrl-C does, and let no second signal cut the saving short."""

    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        for each in stops:
            signal.signal(each, signal.SIG_IGN)
        received.append(number)
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    stops = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    before = [signal.signal(each, interrupt) for each in stops]
    try:
        yield
    except KeyboardInterrupt as stop:
        # Ray raises one of its own, which does not say which signal it was.
        raise KeyboardInterrupt(*received, *stop.args) from None
    finally:
        for each, handler in zip(stops, before, strict=True):
            signal.signal(each, handler or signal.SIG_DFL)


def run_job(job: Job, folder: Path, session: Session) -> None:
    """The folder must have been claimed."""
    plan, layout = job.plan, job.plan.layout
    if (stored := stored_attrs(folder)) is None:
        sizing.refuse_if_over_disk(sizing.store_bytes(plan), folder)
        _start_workers(job, session)
        store = Store.create(folder, layout, plan.constants(session.pool), job.describe)
    elif changes := list(job.differences(stored)):
        raise InputError(
            f"{folder} holds a different study: {'; '.join(changes[:4])}. Undo that to resume it, "
            "or choose another output."
        )
    else:
        used = sum(file.stat().st_size for file in (folder / STORE).rglob("*"))
        sizing.refuse_if_over_disk(sizing.store_bytes(plan) - used, folder)
        store = Store(folder, layout, job.describe)
        if lost := store.repair():
            session.terminal.notice(f"{lost:,} runs were in damaged files, and will be run again.")
    _fill(job, store, layout, session)
    _add_views(job, folder, session)
    options = plan.first.options
    while isinstance(options, RateOptions) and options.half_width:
        layout = dataclasses.replace(layout, replicates=store.layout.replicates)
        _fill(job, store, layout, session)
        layout = dataclasses.replace(
            layout, replicates=_replicates_wanted(options, folder, session.terminal)
        )
        if layout.replicates == store.layout.replicates:
            break
        store = Store(folder, layout, job.describe)


def _add_views(job: Job, folder: Path, session: Session) -> None:
    """One run of each variant's filter, for the report to show."""
    stored, plan = open_study(folder), job.plan
    shown = [name for name, study in plan.studies.items() if isinstance(study, FilteringStudy)]
    if (
        not shown
        or "filter_view" in stored.attrs
        or (stored["status"] > Status.INVALID_NUMBER).any()
    ):
        return
    _start_workers(job, session)
    n = min(plan.first.options.particle_counts[-1], 20_000)
    with contextlib.suppress(Exception):
        views = {name: plan.spread(session.pool, name, "view", [(n,)])[0] for name in shown}
        annotate(folder, {"filter_view": json.dumps(plain(views))})


def _start_workers(job: Job, session: Session) -> None:
    """Compiles here first, so that the workers find the code in the cache."""
    cold = [(study, n) for study, n in map(job.plan.locate, job.plan.cells) if not study.is_warm]
    if not cold:
        return
    slow = threading.Timer(
        2.5, session.terminal.notice, ["Compiling; later runs will not need to."]
    )
    slow.start()
    try:
        for study, n in cold:
            study.warm_up(n)
    finally:
        slow.cancel()
    for notice in {study.notice() for study, _ in cold} - {None}:
        session.terminal.notice(str(notice))
    session.pool.load(job.plan)


def _fill(job: Job, store: Store, layout: Layout, session: Session) -> None:
    plan = job.plan
    pending = {cell: store.pending(cell, layout.replicates) for cell in plan.cells}
    pending = {cell: numbers for cell, numbers in pending.items() if len(numbers)}
    if not pending:
        return
    _start_workers(job, session)
    pool, finished = session.pool, layout.runs - sum(map(len, pending.values()))
    if finished:
        session.terminal.notice(f"{finished:,} of {layout.runs:,} runs are already stored.")
    any_done = bool(finished and done(open_study(store.folder)).any())
    with session.terminal.progress(layout.runs, finished) as advance:
        recorder = Recorder(
            store.write, lambda results: advance(len(results.numbers)), len(pending), any_done
        )
        try:
            for cell in list(pending):
                study, n = plan.locate(cell)
                if study.splits(n, sum(map(len, pending.values())), pool.size):
                    for replicate in pending.pop(cell).tolist():
                        recorder.add(plan.run_split(pool, cell, replicate))
                        recorder.flush()
            run_batches(pool, layout, pending, recorder)
        finally:
            recorder.flush()
    recorder.refuse_if_all_failed()
    if recorder.first_error:
        session.terminal.notice(f"The first failure: {recorder.first_error}")


def _replicates_wanted(options: RateOptions, folder: Path, terminal: Terminal) -> int:
    assert options.half_width
    study = open_study(folder)
    fits = [ErrorAnalysis(part).fits["headline_l2"] for part in variants(study).values()]
    reached = float(np.max([(fit.high - fit.low) / 2 for fit in fits]))
    have, most = study.sizes["replicate"], options.max_replicates or 2**31
    if options.max_cpu_seconds:
        most = min(
            most, int(have * options.max_cpu_seconds / np.nansum(study["cpu_seconds"].values))
        )
    wanted = next_round(have, reached, options.half_width, most)
    outcome = "the precision is reached" if reached <= options.half_width else "the budget is spent"
    terminal.notice(
        f"With {have:,} replicates the slope is known to ±{number(reached, 2)}: "
        f"{outcome if wanted == have else f'going on to {wanted:,}'}."
    )
    return wanted
