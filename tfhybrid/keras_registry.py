"""Lets Keras open our saved models after a bare `import tfhybrid`, which does not load Keras."""

from __future__ import annotations

import importlib
from typing import Any

import wrapt

_CLASSES = {
    "FluxDivergence": "tfhybrid.hybrid.layers",
    "PeriodicPadding": "tfhybrid.hybrid.layers",
    "Features": "tfhybrid.hybrid.layers",
    "Powers": "tfhybrid.hybrid.layers",
    "ResolventHybrid": "tfhybrid.hybrid.models",
    "TendencyHybrid": "tfhybrid.hybrid.models",
}


def _stand_in(name: str) -> type:
    """A class that imports the real one when Keras asks for an instance."""

    def from_config(config: dict[str, Any]) -> Any:
        return getattr(importlib.import_module(_CLASSES[name]), name).from_config(config)

    return type(name, (), {"from_config": staticmethod(from_config)})


def _register(saving: Any) -> None:
    for name in _CLASSES:
        saving.get_custom_objects().setdefault(f"tfhybrid>{name}", _stand_in(name))


def register_when_keras_loads() -> None:
    """Register the classes now if Keras is loaded, and otherwise as soon as it is."""
    wrapt.register_post_import_hook(_register, "keras.saving")
