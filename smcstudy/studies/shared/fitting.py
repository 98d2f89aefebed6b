"""What the studies that fit parameters share: the fields, their starts, and the likelihood."""

import json
import math
from typing import Annotated, Any

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.errors import InputError
from smcstudy.estimation.fitted import Fitted
from smcstudy.estimation.likelihood import Likelihood
from smcstudy.filters.options import Robust
from smcstudy.layout import Constant, State
from smcstudy.modelling.binding import own
from smcstudy.options import NonNegative, OneOrMany
from smcstudy.report.files import plain
from smcstudy.studies.base import OnWorkers, StudyOptions
from smcstudy.studies.shared.with_model import ModelStudy, Setting


class FittingOptions(StudyOptions):
    estimate: Annotated[list[str], OneOrMany] | None
    start: dict[str, Any]
    start_spread: NonNegative


class FittingStudy(ModelStudy):
    options: FittingOptions
    is_staged = True

    def __init__(
        self, options: FittingOptions, setting: Setting, fields: list[str], counts: list[int]
    ) -> None:
        super().__init__(options, setting)
        model = own(self.runner.model)
        if not fields:
            raise InputError(
                f"Say which fields to fit: study.estimate=[{','.join(model._fields[:3])}]."
            )
        if isinstance(setting.filter, Robust):
            raise InputError(
                "The robust filter's likelihood is biased, and so would the fit be. Use "
                "filter=bootstrap, guided or auxiliary."
            )
        self.fitted, probe = Fitted.of(model, list(dict.fromkeys(fields))), self.probe()
        self.observations = self.shared_record(probe, self.length())
        self.audit(probe, self.observations)
        self.method = setting.filter.method(probe, len(self.observations), counts)
        self.likelihood = Likelihood(
            self.runner, self.method, self.observations, self.fitted.fields
        )
        self._take_starts(self._guessed(model))
        self.coords = {
            "parameter": np.array(self.fitted.labels),
            "time": np.arange(1, len(self.observations) + 1),
            "channel": self.channel_labels(),
        }
        bounds = np.column_stack([self.fitted.low, self.fitted.high])
        self.attrs["bounds"] = json.dumps(plain(bounds))

    def _guessed(self, model: Any) -> Any:
        """On real data, a fitted field that is still at its default takes the model's guess."""
        if self.setting.record is None or not self.runner.has("first_guess"):
            return model
        with self.probe().trying("first_guess"):
            guess, usual = model.first_guess(self.observations), model._field_defaults
        unset = [f for f in self.fitted.fields if np.array_equal(getattr(model, f), usual.get(f))]
        return model._replace(**{name: getattr(guess, name) for name in unset})

    def _take_starts(self, model: Any) -> None:
        """The ends of a box on the unbounded scale, from which each replicate draws its start."""
        fitted, given = self.fitted, self.options.start
        ends = np.tile(fitted.vector(model), (2, 1))
        for name, value in given.items():
            if name not in fitted.fields:
                raise InputError(
                    f"study.start.{name} is not fitted. These are: {', '.join(fitted.fields)}."
                )
            shape = np.shape(getattr(model, name))
            try:
                values = np.broadcast_to(np.array(value, float), (2, *shape))
            except (TypeError, ValueError):
                raise InputError(f"study.start.{name} must be a value, or [low,high].") from None
            ends[:, fitted.places[name]] = np.sort(values.reshape(2, -1), axis=0)
        for k in np.flatnonzero(~fitted.holds(ends).all(axis=0)):
            name, value = fitted.labels[k], ends[fitted.holds(ends)[:, k].argmin(), k]
            raise InputError(
                f"{name} would start at {value:g}, and must lie strictly between {fitted.low[k]:g} "
                f"and {fitted.high[k]:g}. Set study.start.{name.partition('[')[0]}."
            )
        self.centre = fitted.natural(fitted.unbounded(ends).mean(axis=0))
        self.units = fitted.units(self.centre)
        reach = self.options.start_spread * self.units * (ends[0] == ends[1])
        self.box = fitted.unbounded(ends) + np.array([-reach, reach])

    def drawn_start(self, rng: Rng) -> Floats:
        """On the unbounded scale."""
        return rng.uniform(*self.box)

    def log_likelihood(self, theta: Floats, n: int, rng: Rng, is_reported: bool = False) -> float:
        """-inf for values that the model's own `check` refuses."""
        model = self.fitted.put_into(own(self.runner.model), theta)
        if callable(getattr(type(model), "check", None)):
            try:
                model.check()
            except (ValueError, AssertionError):
                return -np.inf
        return self.likelihood(model, n, rng, is_reported)

    def replicate(self, n: int, number: int) -> dict[str, Any]:
        values = self.stage(n, number, {}, math.inf)
        assert values is not None
        return values

    def resumed_stream(self, n: int, number: int, state: State) -> Rng:
        rng = self.filter_stream(n, number)
        if "stream" in state:
            rng.bit_generator.state = json.loads(str(state["stream"]))
        return rng

    def pause(self, state: State, rng: Rng, share: float) -> None:
        stream = json.dumps(rng.bit_generator.state, default=np.ndarray.tolist)
        state |= {"stream": np.array(stream), "share": np.array(share)}

    def constants(self, on_workers: OnWorkers) -> dict[str, Constant]:
        table = self.observations.reshape(len(self.observations), -1)
        found = {"observations": Constant(("time", "channel"), table, "the record")}
        if self.setting.record is None:
            truth = self.fitted.vector(self.runner.model)
            found["theta_true"] = Constant(("parameter",), truth, "that simulated the record")
        return super().constants(on_workers) | found
