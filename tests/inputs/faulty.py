"""Fails in a chosen way at time 3, in the replicates whose first particle lies above `above`."""

import os
import sys
import time
from typing import NamedTuple

import numpy as np

from smcstudy import Normal
from smcstudy.models.ar1 import AR1


class Faulty(NamedTuple):
    fault: str = "none"
    above: float = 1.0
    pause: float = 0.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        if t == 1 and len(x) > 1:
            time.sleep(self.pause)
        return Normal(0.9 * x, 1.0)

    def observation(self, t, x):
        if t == 3 and len(x) > 1 and x[0] > self.above:
            if self.fault == "raise":
                raise ValueError("out of luck")
            if self.fault == "crash" and sys.argv[0].endswith("default_worker.py"):
                os._exit(1)
            return Normal(x + {"collapse": np.inf, "invalid": np.nan}.get(self.fault, 0), 1.0)
        return Normal(x, 1.0)

    def linear_gaussian(self):
        return AR1().linear_gaussian()
