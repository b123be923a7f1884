"""Learn what a physical model gets wrong from sparse, noisy observations.

The method is that of Farchi, Bocquet, Laloyaux, Bonavita and Malartic (2021). The names below are
the public interface. Each is imported on first use, since TensorFlow takes seconds to load.
"""

import importlib
from typing import Any

from tfhybrid import backend, keras_registry
from tfhybrid.version import __version__

_HOMES = {
    "ComputationError": "errors",
    "HybridWarning": "errors",
    "InputError": "errors",
    "Physics": "dynamics.physics",
    "build_physics": "dynamics.catalogue",
    "PeriodicPadding": "hybrid.layers",
    "ResolventHybrid": "hybrid.models",
    "TendencyHybrid": "hybrid.models",
    "load_model": "storage.saved_models",
    "Settings": "settings",
    "Run": "running.run",
    "Learner": "api.learner",
    "assimilate": "api.runs",
    "learn": "api.runs",
    "resume": "api.runs",
    "forecast": "api.forecast",
    "simulate": "api.simulate",
    "read": "api.read",
    "inspect": "api.read",
    "check": "api.check",
    "evaluate": "api.evaluate",
    "tune": "api.tune",
    "export": "api.export",
    "init": "api.starter",
    "report": "api.report",
    "demo": "experiments.demo",
    "reproduce": "experiments.paper.run",
}
__all__ = ["__version__", *_HOMES]

backend.configure()
keras_registry.register_when_keras_loads()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tfhybrid' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tfhybrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
