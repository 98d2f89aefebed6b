"""The times of a record and the inputs at them, laid out as the tables that `u` is read from."""

import hashlib
import keyword
import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.errors import InputError

OWN_NAMES = ("time", "dt", "previous")
# So that an interval which rounding has made a little too long gets no extra step.
_SLACK, _MOST_SUBSTEPS = 1e-6, 10**7


class Tables(NamedTuple):
    """Each row of `steps` and `substeps` holds the time, the step's length, and then the inputs."""

    steps: Floats  # row 0 is for X_0, and row t for observation t
    substeps: Floats  # at the start of each
    first_substeps: np.ndarray  # those of step t run from entry t - 1 up to entry t
    previous: Floats  # row t holds observation t - 1. A simulation fills it in as it goes
    accumulators: np.ndarray  # the components that start each step at 0


def input_name(label: str) -> str:
    name = re.sub(r"\W+", "_", label).strip("_")
    name = f"x{name}" if not name[:1].isalpha() else f"{name}_" if keyword.iskeyword(name) else name
    if name in OWN_NAMES:
        raise InputError(f"An input cannot be named {name}, as u.{name} is taken. Rename it.")
    return name


def times_to_try(length: int, most: int) -> list[int]:
    """Every time of a short record. Of a long one, its start, its end, and an even spread."""
    times, third = range(1, length + 1), max(1, most // 3)
    if length <= most:
        return list(times)
    return sorted({*times[:third], *times[:: length // third], *times[-third:]})


@dataclass(frozen=True)
class Timeline:
    length: int
    times: Floats | None = None  # of the observations; with none they are 1, 2, ...
    start_time: float | None = None
    inputs: dict[str, Floats] = field(default_factory=dict)  # one value for each observation
    table_times: Floats | None = None
    table: dict[str, Floats] = field(default_factory=dict)  # inputs at those times of their own
    interpolation: Literal["linear", "constant"] = "linear"

    def __post_init__(self) -> None:
        if shared := self.inputs.keys() & self.table.keys():
            raise InputError(f"There are two inputs named {shared.pop()}. Rename one.")
        for name, values in (self.inputs | self.table).items():
            if name in self.inputs and len(values) != self.length:
                raise InputError(
                    f"Input {name} has {len(values):,} values for {self.length:,} observations. "
                    "Give one for each, or give the inputs times of their own."
                )
            if not np.isfinite(values).all():
                raise InputError(
                    f"Input {name} is missing or NaN in row {np.isfinite(values).argmin() + 1:,}. "
                    "An input must be known at every time: fill it in."
                )
        edges = self.edges
        if len(edges) != self.length + 1 or not (np.diff(edges[1:]) > 0).all():
            raise InputError("The times must rise, with one for each observation.")
        if not edges[0] <= edges[1]:
            raise InputError(
                f"The start time, {edges[0]:.10g}, is after the first observation's, "
                f"{edges[1]:.10g}. Lower data.start_time."
            )
        if self.table_times is not None:
            low, high = self.table_times[[0, -1]]
            slack = _SLACK * (edges[-1] - edges[0]) / self.length
            if low > edges[0] + slack or high < edges[-1] - slack:
                raise InputError(
                    f"The inputs run from time {low:.10g} to {high:.10g}, and do not span the "
                    f"record, which runs from {edges[0]:.10g} to {edges[-1]:.10g}. Extend them, or "
                    "set data.start_time or data.length."
                )

    @property
    def names(self) -> list[str]:
        return [*self.inputs, *self.table]

    @property
    def edges(self) -> Floats:
        """The time of X_0, and then those of the observations."""
        times = np.arange(1.0, self.length + 1) if self.times is None else self.times
        gaps = np.diff(times)
        usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1.0
        return np.append(times[0] - usual if self.start_time is None else self.start_time, times)

    @property
    def observes_the_start(self) -> bool:
        return bool(self.edges[0] == self.edges[1])

    def digest(self) -> str:
        arrays = self.edges, self.table_times, *self.inputs.values(), *self.table.values()
        content = b"".join(np.asarray(each, float).tobytes() for each in arrays if each is not None)
        return hashlib.sha256(repr((self.names, self.interpolation)).encode() + content).hexdigest()

    def rows(self, steps: np.ndarray, times: Floats, lengths: Floats) -> Floats:
        """Each lies in one of the `steps`, whose own inputs hold throughout it."""
        own = [values[np.maximum(steps - 1, 0)] for values in self.inputs.values()]
        return np.column_stack(
            [times, lengths, *own, *(self._at(times, v) for v in self.table.values())]
        )

    def _at(self, times: Floats, values: Floats) -> Floats:
        assert self.table_times is not None
        if self.interpolation == "linear":
            return np.interp(times, self.table_times, values)
        slack = _SLACK * np.diff(self.table_times).min(initial=1.0)
        return values[np.maximum(np.searchsorted(self.table_times, times + slack, "right") - 1, 0)]

    def tables(self, max_step: float | None, accumulators: list[int], channels: int) -> Tables:
        edges = self.edges
        gaps = np.diff(edges)
        counts = np.ceil(gaps / max_step - _SLACK).clip(1) if max_step else np.ones(self.length)
        if counts.sum() > _MOST_SUBSTEPS:
            raise InputError(
                f"max_step cuts the record into {counts.sum():,.0f} steps, which is too many. It "
                "is in the unit of the times, and dates count in days."
            )
        counts = (counts * (gaps > 0)).astype(np.int64)
        steps, firsts = (
            np.repeat(np.arange(1, self.length + 1), counts),
            np.append(0, counts.cumsum()),
        )
        lengths = gaps[steps - 1] / counts[steps - 1]
        starts = edges[steps - 1] + (np.arange(len(steps)) - firsts[steps - 1]) * lengths
        return Tables(
            self.rows(np.arange(self.length + 1), edges, np.append(0.0, gaps)),
            self.rows(steps, starts, lengths),
            firsts,
            np.full((self.length + 2, channels), np.nan),
            np.array(accumulators, np.int64),
        )
