"""What the studies of a model share: the model's checks, and its record."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.data.observations import Record
from smcstudy.errors import InputError
from smcstudy.filters.options import Bootstrap
from smcstudy.kernels.draws import stream
from smcstudy.modelling import audit
from smcstudy.modelling.inspection import Probe
from smcstudy.modelling.runner import Runner
from smcstudy.modelling.simulation import simulate
from smcstudy.modelling.user_function import UserFunction
from smcstudy.studies.base import Study, StudyOptions


@dataclass(frozen=True)
class Setting:
    """Everything that a study of a model is given but its own options."""

    runner: Runner
    filter: Bootstrap
    seed: int
    record: Record | None = None  # if the user has data
    length: int | None = None  # of a simulated record, if the user has chosen one
    own_filter: UserFunction | None = None

    @property
    def data(self) -> Floats | None:
        """(T, channels)"""
        return self.record.values if self.record else None


class ModelStudy(Study):
    default_length: ClassVar[int] = 250  # of a simulated record
    takes_own_filter: ClassVar[bool] = False

    def __init__(self, options: StudyOptions, setting: Setting) -> None:
        super().__init__(options, setting.seed)
        self.setting, self.runner = setting, setting.runner
        self._generator = stream(self.seed, "filter")

    def memory(self, n: int) -> int:
        return 8 * n * (12 + 6 * self.state_size)

    def notice(self) -> str | None:
        return self.runner.notice()

    def uncompiled(self) -> AbstractContextManager[None]:
        return self.runner.uncompiled()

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
        names = self.setting.record.names if self.setting.record else None
        return np.array(names or np.arange(int(np.prod(self.shapes.observation))))
