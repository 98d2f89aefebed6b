"""A user's own filter, in the place of ours."""

import numpy as np

from smcstudy.errors import InputError
from smcstudy.layout import Variable
from smcstudy.modelling.user_function import UserFunction
from smcstudy.studies.shared import outputs
from smcstudy.studies.shared.filtering import FilteringStudy


class OwnFilter:
    def __init__(self, function: UserFunction, study: FilteringStudy) -> None:
        self.function, self.study = function, study
        n, length = study.options.n_particles[0], len(study.observations)
        first, notes = outputs.first_result(function.name, lambda k: self._call(length, n, 0, k))
        self.shapes = {name: array.shape for name, array in first.items()}
        self._check(length, len(study.coords["component"]))
        # What has one row for each time is stored at the stored times.
        self.by_time = {name for name, shape in self.shapes.items() if shape[:1] == (length,)}
        dims = dict.fromkeys(self.by_time, ("time",)) | {"estimate": ("time", "component")}
        study.variables, coords = outputs.declared(self._stored(first), dims)
        study.variables["estimate"] = Variable(dims["estimate"], "the user's filter's estimate")
        study.coords = coords | study.coords
        study.notes += notes
        study.attrs["function"] = function.name

    def _check(self, length: int, size: int) -> None:
        name, shape = self.function.name, self.shapes.get("estimate")
        if shape != (length, size) and not (shape == (length,) and size == 1):
            wanted = f"({length},)" if size == 1 else f"({length}, {size})"
            found = "no `estimate`" if shape is None else f"an estimate of shape {shape}"
            raise InputError(
                f"{name} returns {found}. It must be {wanted}: one row for each observation, with "
                "none for time 0."
            )
        if self.shapes.get("log_likelihood", ()) != ():
            raise InputError(
                f"{name} must return `log_likelihood` as one number: add up its terms."
            )

    def _call(self, steps: int, n: int, *labels: int) -> object:
        study = self.study
        arguments = study.runner.model, study.observations[:steps].copy(), n
        return self.function(*arguments, seed=study.seed, labels=(n, *labels))

    def _stored(self, arrays: outputs.Arrays) -> outputs.Arrays:
        rows = self.study.times - 1
        kept = {name: v[rows] if name in self.by_time else v for name, v in arrays.items()}
        return kept | {"estimate": kept["estimate"].reshape(len(rows), -1)}

    def replicate(self, n: int, number: int) -> outputs.Arrays:
        result = self._call(len(self.study.observations), n, number)
        found = self._stored(outputs.conforming(result, self.shapes))
        outputs.require_finite(found["estimate"], self.study.times)
        if not np.isfinite(found.get("log_likelihood", 0)):
            raise ArithmeticError("the log-likelihood is not finite")
        return found

    def rehearse(self, n: int) -> None:
        self._call(len(self.study.observations), n, 0, 0)
