"""Small dense algebra for clouds of Gaussian vectors.

LAPACK refuses singular covariances, which tracking models have, and its call overhead exceeds
the work at these sizes.
"""

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.compiler.jit import kernel
from smcstudy.kernels.clouds import is_constant
from smcstudy.kernels.draws import standard_normal

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
SINGULAR = 1e-12


@kernel
def cholesky(cov: Floats) -> Floats:
    """The lower factor. A singular matrix gets zero columns, and an indefinite one NaN."""
    factor = np.zeros(cov.shape)
    for j in range(len(cov)):
        for i in range(j, len(cov)):
            rest = cov[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if i > j:
                factor[i, j] = rest / factor[j, j]
            elif abs(rest) <= SINGULAR * cov[j, j]:
                break
            else:
                factor[j, j] = np.sqrt(rest)
    return factor


@kernel
def shared_factor(sds: Floats) -> Floats:
    """From standard deviations (d, n), the diagonal factor. Empty if particles differ in them."""
    factor = np.zeros((len(sds), len(sds)))
    for k in range(len(sds)):
        if not is_constant(sds[k]):
            return np.empty((0, 0))
        factor[k, k] = sds[k, 0]
    return factor


@kernel
def correlated_draws(mean: Floats, cov: Floats, n: int, rng: Rng) -> Floats:
    """n draws as columns. `mean` has one column, or n."""
    factor = cholesky(cov)
    draws = np.empty((len(cov), n))
    for i in range(len(cov)):
        for p in range(n):
            draws[i, p] = mean[i, p] if mean.shape[1] > 1 else mean[i, 0]
    for j in range(len(cov)):
        # The simulated records, of one particle, rest on skipping a draw that has no effect.
        if factor[j, j] != 0.0 or n > 1:
            noise = standard_normal(rng, n)
            for i in range(j, len(cov)):
                scale, row = factor[i, j], draws[i]
                if scale != 0.0:
                    for p in range(n):
                        row[p] += scale * noise[p]
    return draws


@kernel
def whiten(columns: Floats, factor: Floats) -> None:
    """Solve factor @ z = columns, in place."""
    for i in range(len(factor)):
        row, inverse = columns[i], 1.0 / factor[i, i]
        for j in range(i):
            scale, earlier = factor[i, j], columns[j]
            if scale != 0.0:
                for p in range(len(row)):
                    row[p] -= scale * earlier[p]
        for p in range(len(row)):
            row[p] *= inverse


@kernel
def log_density(value: Floats, mean: Floats, cov: Floats) -> Floats:
    """For each column. Where `value` is one column, its NaN entries are integrated out."""
    n = max(value.shape[1], mean.shape[1])
    seen = [i for i in range(len(cov)) if value.shape[1] > 1 or not np.isnan(value[i, 0])]
    seen_cov = np.empty((len(seen), len(seen)))
    residuals = np.empty((len(seen), n))
    for a, i in enumerate(seen):
        for b, j in enumerate(seen):
            seen_cov[a, b] = cov[i, j]
        for p in range(n):
            x = value[i, p] if value.shape[1] > 1 else value[i, 0]
            residuals[a, p] = x - (mean[i, p] if mean.shape[1] > 1 else mean[i, 0])
    factor = cholesky(seen_cov)
    whiten(residuals, factor)
    result = np.zeros(n)
    for a in range(len(seen)):
        constant, row = np.log(factor[a, a]) + LOG_SQRT_2PI, residuals[a]
        for p in range(n):
            result[p] -= 0.5 * row[p] * row[p] + constant
    return result
