"""The schemes that have names."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from tfhybrid.dynamics.exponential import exponential_scheme
from tfhybrid.dynamics.implicit import SDIRK4
from tfhybrid.dynamics.schemes import EULER, MIDPOINT, RK4, Scheme

if TYPE_CHECKING:
    from tfhybrid.dynamics.physics import Physics

# Each makes the scheme for a model, or says why it cannot serve that one.
SCHEMES: dict[str, Callable[[Physics], Scheme]] = {
    "euler": lambda _: EULER,
    "midpoint": lambda _: MIDPOINT,
    "rk4": lambda _: RK4,
    "sdirk4": lambda _: SDIRK4,
    "etdrk4": exponential_scheme,
}
USUAL_SCHEME, STIFF_SCHEME = "rk4", "sdirk4"
