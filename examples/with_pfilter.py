"""The filter of the `pfilter` package, which resamples with NumPy's global generator."""

import numpy as np
from pfilter import ParticleFilter


def run(model, observations, n, rng, threshold=1.0):
    """Its particles are rows, and ours are columns."""
    theirs = ParticleFilter(
        prior_fn=lambda n: model.initial().sample(rng, n)[:, None],
        dynamics_fn=lambda x, t: model.transition(t, x[:, 0]).sample(rng, n)[:, None],
        weight_fn=lambda x, y, t: np.exp(model.observation(t, x[:, 0]).logpdf(y.item())),
        noise_fn=lambda x, t: x,
        observe_fn=lambda x, t: x,
        n_particles=n,
        n_eff_threshold=threshold,
    )
    means, ess = np.empty((2, len(observations)))
    for t, y in enumerate(observations, 1):
        theirs.update(None if np.isnan(y) else y, t=t)
        means[t - 1], ess[t - 1] = theirs.mean_state[0], n * theirs.n_eff
    return {"estimate": means, "ess": ess}
