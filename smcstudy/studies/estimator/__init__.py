"""An estimator's performance over many simulated records."""
