"""Any Monte Carlo experiment, given as one function of (n, rng)."""
