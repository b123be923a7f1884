"""What a method, a minimiser or a scheme of your own is made from. Importing it loads TensorFlow.

docs/extending.md has an example of each.
"""

from tfhybrid.assimilation.objective import Minimum, Objective
from tfhybrid.assimilation.priors import Background, Prior
from tfhybrid.dynamics.schemes import RungeKutta, Scheme
from tfhybrid.formulas.corrected import with_terms
from tfhybrid.methods.base import Method, Result
from tfhybrid.methods.cycled import CycledMethod
from tfhybrid.problem.member import Member
from tfhybrid.problem.setup import Setup
from tfhybrid.storage.checkpoints import Checkpoint
from tfhybrid.storage.stores import Store

__all__ = [
    "Background",
    "Checkpoint",
    "CycledMethod",
    "Member",
    "Method",
    "Minimum",
    "Objective",
    "Prior",
    "Result",
    "RungeKutta",
    "Scheme",
    "Setup",
    "Store",
    "with_terms",
]
