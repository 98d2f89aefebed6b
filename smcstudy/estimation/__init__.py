"""Estimating a model's parameters, and sequential minimisation."""
