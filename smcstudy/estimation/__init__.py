"""Estimating a model's parameters as the observations arrive."""
