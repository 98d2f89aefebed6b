"""Notices a cloud that has become copies of one particle, which its ESS does not show."""

import numpy as np

from smcstudy.arrays import Floats


def collapse_warning(means: Floats, spreads: Floats) -> str | None:
    """Both are (time, component). A state of whole numbers may well be known exactly."""
    is_point = (spreads <= 1e-12 * np.abs(means)).all(axis=1)
    first = int(np.flatnonzero(~is_point).max(initial=-1)) + 1
    if not 0 < first < len(means) - 2 or np.allclose(means[first:], np.rint(means[first:])):
        return None
    return (
        f"From time {first + 1:,} the cloud has collapsed to copies of one particle, though its "
        "effective sample size is N. The model has too little noise to part them, and more "
        "particles only put that off. Use filter=regularised, and on a simulated record score it "
        "with study.reference=truth."
    )
