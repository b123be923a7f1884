"""Plain 4D-Var: the state alone, with a fixed background error."""

from __future__ import annotations

from tfhybrid.methods.cycled import CycledMethod
from tfhybrid.problem.setup import Setup


class FourDVar(CycledMethod):
    """Strong-constraint 4D-Var."""

    name = "4dvar"
    commands = ("assimilate",)

    def is_default(self, setup: Setup) -> bool:
        return True
