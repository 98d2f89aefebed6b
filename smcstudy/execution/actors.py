"""A pool of Ray actors that replaces the dead, and grows with its cluster."""

import contextlib
import os
import pickle
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

from smcstudy.errors import InputError
from smcstudy.execution.pool import Call, Lost, usable_cores
from smcstudy.execution.private_ray import connect
from smcstudy.execution.worker import Worker, software
from smcstudy.files import PACKAGE

# A second call waits behind the one that is running, so that no actor idles for the driver.
_QUEUE_DEPTH = 2
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


@dataclass(eq=False)
class _Actor:
    handle: Any
    greeting: Any
    node: str | None = None  # known once it has greeted
    calls: deque[tuple[Any, Call]] = field(default_factory=deque)


@contextlib.contextmanager
def actor_pool(
    address: str | None, workers: int | None, module: str = "smcstudy"
) -> Iterator["ActorPool"]:
    """Each actor imports `module` as soon as it has started."""
    path = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    inherited = {} if address else _ONE_THREAD | {"PYTHONPATH": path}
    with mock.patch.dict(os.environ, inherited), connect(address, workers or usable_cores()) as ray:
        pool = ActorPool(ray, workers, module)
        try:
            yield pool
        finally:
            pool.stop_actors(pool.actors)


class ActorPool:
    def __init__(self, ray: Any, limit: int | None, module: str) -> None:
        self.ray, self.limit, self.module = ray, limit, module
        self.actor_class = ray.remote(num_cpus=1)(Worker)
        self.actors: list[_Actor] = []
        self.payload: Any = None
        self.failed_starts, self.last_count = 0, 0.0
        self.software = software()
        self._start_actors()

    @property
    def size(self) -> int:
        return max(1, len(self.actors))

    def load(self, job: Any) -> None:
        self.stop_actors([actor for actor in self.actors if actor.calls])
        self.payload = self.ray.put(pickle.dumps(job))
        for actor in self.actors:
            if actor.node:
                actor.handle.load.remote(self.payload)

    def vacancies(self) -> int:
        return sum(_QUEUE_DEPTH - len(actor.calls) for actor in self.actors if actor.node)

    def submit(self, call: Call) -> None:
        actor = min((a for a in self.actors if a.node), key=lambda actor: len(actor.calls))
        actor.calls.append((actor.handle.call.remote(call.method, *call.arguments), call))

    def answers(self) -> Iterator[tuple[Call, Any]]:
        if time.monotonic() > self.last_count + 2:
            self._start_actors()
        awaited = {a.greeting: a for a in self.actors if not a.node}
        awaited |= {a.calls[0][0]: a for a in self.actors if a.calls}
        if not awaited:
            time.sleep(0.1)
            return
        for reference in self.ray.wait(list(awaited), timeout=0.25)[0]:
            actor = awaited[reference]
            try:
                result = self.ray.get(reference)
            except self.ray.exceptions.RayTaskError as error:
                raise error.cause from None
            except self.ray.exceptions.RayError as error:
                yield from self._replace_dead_actor(actor, error)
            else:
                if actor.node:
                    yield actor.calls.popleft()[1], result
                else:
                    self._accept_actor(actor, *result)

    def stop_actors(self, actors: list[_Actor]) -> None:
        for actor in list(actors):
            self.ray.kill(actor.handle)
            self.actors.remove(actor)
            self.last_count = 0.0

    def _start_actors(self) -> None:
        cores = int(self.ray.cluster_resources().get("CPU", 0))
        for _ in range(min(cores, self.limit or cores) - len(self.actors)):
            handle = self.actor_class.remote()
            self.actors.append(_Actor(handle, handle.greet.remote(self.module)))
        self.last_count = time.monotonic()

    def _accept_actor(self, actor: _Actor, node: str, theirs: dict[str, str]) -> None:
        for name, ours in self.software.items():
            if theirs.get(name) != ours:
                raise InputError(
                    f"A worker has {name} {theirs.get(name)}, and this machine has {ours}. "
                    "Install the same versions on every node."
                )
        actor.node, self.failed_starts = node, 0
        if self.payload is not None:
            actor.handle.load.remote(self.payload)

    def _replace_dead_actor(self, actor: _Actor, error: Exception) -> Iterator[tuple[Call, Lost]]:
        self.stop_actors([actor])
        if not actor.node:
            self.failed_starts += 1
            if self.failed_starts > 2 * self.size + 2:
                reason = str(error).strip().splitlines()[-1]
                raise InputError(
                    f"Workers fail to start: {reason}. Is smcstudy installed on every node?"
                )
        node_lives = any(
            node["NodeID"] == actor.node and node["Alive"] for node in self.ray.nodes()
        )
        for place, (_, call) in enumerate(actor.calls):
            yield call, Lost(to_blame=node_lives and place == 0)
