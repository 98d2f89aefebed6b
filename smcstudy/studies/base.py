"""What every study provides."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
from pydantic import model_validator

from smcstudy.arrays import Floats, Rng
from smcstudy.errors import InputError
from smcstudy.filters.options import Bootstrap
from smcstudy.kernels.draws import stream
from smcstudy.layout import Constant, Variable
from smcstudy.modelling import audit
from smcstudy.modelling.inspection import Probe
from smcstudy.modelling.runner import Runner
from smcstudy.modelling.simulation import simulate
from smcstudy.options import Count, Counts, Options, Positive

# spread(method, argument tuples) calls a method of the study on the workers, and gives the results.
Spread: TypeAlias = Callable[[str, Iterable[tuple[Any, ...]]], list[Any]]


@dataclass(frozen=True)
class Setting:
    """Everything that a study is given but its own options."""

    runner: Runner
    filter: Bootstrap
    seed: int
    data: Floats | None = None  # (T, channels), if the user has any
    channels: list[str] | None = None
    length: int | None = None  # of a simulated record, if the user has chosen one


class StudyOptions(Options):
    replicates: Count


class RateOptions(StudyOptions):
    """Of a study that fits a rate in N. They say how much to run, and change no replicate."""

    n_particles: Counts
    target_error: Positive | None
    half_width: Positive | None
    max_replicates: Count | None
    max_cpu_seconds: Positive | None

    @model_validator(mode="after")
    def _precision_has_a_budget(self) -> "RateOptions":
        if bool(self.half_width) != bool(self.max_replicates or self.max_cpu_seconds):
            raise ValueError(
                "study.half_width and a budget (study.max_replicates or study.max_cpu_seconds) go "
                "together: give both or neither"
            )
        if self.half_width and len(self.n_particles) < 2:
            raise ValueError(
                "study.half_width needs a slope, so give two or more study.n_particles"
            )
        return self


class Study(ABC):
    """Built on the driver, where it checks its input, and then sent to the workers."""

    Options: ClassVar[type[StudyOptions]]
    default_length: ClassVar[int] = 250  # of a simulated record
    coords: dict[str, np.ndarray]
    variables: dict[str, Variable]  # that each replicate fills

    def __init__(self, options: Any, setting: Setting) -> None:
        self.options, self.setting = options, setting
        self.runner, self.seed = setting.runner, setting.seed
        self.is_warm, self._generator = False, stream(self.seed, "filter")
        self.notes: list[str] = []  # warnings, for the report
        self.attrs: dict[str, Any] = {}  # facts, for the store

    @abstractmethod
    def replicate(self, n: int, number: int) -> dict[str, Any]:
        """A value for each variable. `n` is 0 in a study that has no list of particle counts."""

    @abstractmethod
    def rehearse(self, n: int, steps: int) -> float:
        """Run some steps, to compile or to time them. Returns their share of a replicate."""

    def warm_up(self, n: int) -> None:
        """Compile, or load compiled code, so that no replicate is charged for it."""
        if not self.is_warm:
            # A fault in the model will show in the replicates, where it is counted. One step alone
            # is run, since a crash here would take every worker with it.
            with contextlib.suppress(Exception):
                self.rehearse(min(n, self.options.n_particles[0]) if n else 0, 1)
            self.is_warm = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"is_warm": False}

    def constants(self, spread: Spread) -> dict[str, Constant]:
        return {}

    def memory(self, n: int) -> int:
        """Roughly the bytes that one replicate needs."""
        return 8 * n * (12 + 6 * self.state_size)

    def splits(self, n: int, replicates: int, workers: int) -> bool:
        """Whether to run each replicate on all workers at once, through `split_replicate`."""
        return False

    def split_replicate(self, n: int, number: int, spread: Spread, workers: int) -> dict[str, Any]:
        raise NotImplementedError

    def probe(self) -> Probe:
        probe = Probe(self.runner.model)
        if not hasattr(self, "shapes"):
            self.shapes = probe.shapes
            audit.try_every_time(probe, self.length())
        return probe

    def audit(self, probe: Probe, record: Floats) -> None:
        doubts, is_sound = audit.doubts(probe, record)
        self.notes += doubts
        self.shapes = replace(self.shapes, density_is_sound=is_sound)

    @property
    def state_size(self) -> int:
        return int(np.prod(self.shapes.state))

    def length(self) -> int:
        if self.setting.data is not None:
            return len(self.setting.data)
        own = (
            self.runner.model.record_length()
            if self.runner.has("record_length")
            else self.default_length
        )
        return self.setting.length or int(own)

    def filter_stream(self, n: int, number: int) -> Rng:
        """It takes the place of the one given before."""
        return stream(self.seed, "filter", n, number, reusing=self._generator)

    def simulated(self, length: int, number: int | None = None) -> tuple[Floats, Floats]:
        """States and observations: one replicate's own, or with no number those that all share."""
        if number is None:
            # A short record is drawn sooner than its sampler is compiled.
            draw = simulate if length < 50_000 else partial(self.runner, simulate)
            with Probe(self.runner.model).trying("transition or observation"):
                states, table = draw(self.runner.model, length, stream(self.seed, "data"))
            if not np.isfinite(states).all() or np.isinf(table).any():
                raise InputError(
                    "The simulated record overflows or is NaN. Check the model's parameters, or "
                    "shorten data.length."
                )
        else:
            states, table = self.runner(
                simulate, self.runner.model, length, stream(self.seed, "data", number)
            )
        return states, table.reshape(length, *self.shapes.observation)

    def shared_record(self, probe: Probe, length: int) -> Floats:
        data = self.setting.data
        return self.simulated(length)[1] if data is None else probe.shaped(data)

    def channel_labels(self) -> np.ndarray:
        return np.array(self.setting.channels or np.arange(int(np.prod(self.shapes.observation))))
