"""Learn what a physical model gets wrong from sparse, noisy observations.

The method is that of Farchi, Bocquet, Laloyaux, Bonavita and Malartic (2021). The names below are
the public interface. Each is imported on first use, since TensorFlow takes seconds to load.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tfhybrid import backend, keras_registry
from tfhybrid.version import __version__ as __version__

if TYPE_CHECKING:  # For editors and type checkers. A test keeps these equal to `_HOMES`.
    from tfhybrid.api.check import check as check
    from tfhybrid.api.evaluate import evaluate as evaluate
    from tfhybrid.api.explain import explain as explain
    from tfhybrid.api.export import export as export
    from tfhybrid.api.forecast import forecast as forecast
    from tfhybrid.api.learner import Learner as Learner
    from tfhybrid.api.read import inspect as inspect, read as read
    from tfhybrid.api.report import report as report
    from tfhybrid.api.runs import assimilate as assimilate, learn as learn, resume as resume
    from tfhybrid.api.simulate import simulate as simulate
    from tfhybrid.api.starter import init as init
    from tfhybrid.api.tune import tune as tune
    from tfhybrid.dynamics.catalogue import build_physics as build_physics
    from tfhybrid.dynamics.physics import Physics as Physics
    from tfhybrid.errors import (
        ComputationError as ComputationError,
        HybridWarning as HybridWarning,
        InputError as InputError,
    )
    from tfhybrid.experiments.demo import demo as demo
    from tfhybrid.experiments.paper.run import reproduce as reproduce
    from tfhybrid.hybrid.layers import PeriodicPadding as PeriodicPadding
    from tfhybrid.hybrid.models import (
        ResolventHybrid as ResolventHybrid,
        TendencyHybrid as TendencyHybrid,
    )
    from tfhybrid.running.run import Run as Run
    from tfhybrid.settings import Settings as Settings
    from tfhybrid.storage.saved_models import load_model as load_model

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
    "explain": "api.explain",
    "export": "api.export",
    "init": "api.starter",
    "report": "api.report",
    "demo": "experiments.demo",
    "reproduce": "experiments.paper.run",
}

backend.configure()
keras_registry.register_when_keras_loads()


if not TYPE_CHECKING:  # Otherwise a misspelt name would pass for `Any`.
    __all__ = ["__version__", *_HOMES]

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'tfhybrid' has no attribute {name!r}")
        return getattr(importlib.import_module(f"tfhybrid.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
