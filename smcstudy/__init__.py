"""Monte Carlo studies of particle methods. Every name here is kept for good."""

import importlib
from typing import Any

# Each is imported on first use, so that a model's file does not load Ray, Hydra or matplotlib.
_HOMES = {
    "Normal": "models.distributions",
    "MultivariateNormal": "models.distributions",
    "StudentT": "models.distributions",
    "Laplace": "models.distributions",
    "Poisson": "models.distributions",
    "Binomial": "models.distributions",
    "run_filter": "filters.single",
    "run_study": "app.commands",
    "open_study": "storage.format",
    "open_sweep": "storage.sweeps",
    "error_table": "analysis.errors",
    "fit_rate": "analysis.errors",
    "coverage_table": "analysis.coverage",
    "advise": "analysis.advice",
    "compare": "analysis.comparison",
    "InputError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'smcstudy' has no attribute {name!r}")
    return getattr(importlib.import_module(f"smcstudy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
