"""Names for the array types used in annotations."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]  # float64, which NumPy's own annotations often lose track of
Indices: TypeAlias = NDArray[np.uint32]
Rng: TypeAlias = np.random.Generator

# A number or an array of numbers: whichever the model at hand works with.
Values: TypeAlias = Any
