"""Which form of the adaptive method a run takes, and whether that fits in memory."""

from __future__ import annotations

import math

import psutil

from tfhybrid.assimilation.operators import PointOperator
from tfhybrid.errors import InputError, warn
from tfhybrid.learning.adaptive import LARGEST_FULL_FORM
from tfhybrid.learning.local.nodes import BLOCK
from tfhybrid.learning.local.prior import ensemble_size
from tfhybrid.problem.member import Member
from tfhybrid.problem.problem import Problem
from tfhybrid.settings import MinimiserSettings

# The local form runs the model once for each weight. With more, the reduced form is far cheaper.
MOST_LOCAL_WEIGHTS = 512
LIBRARY_BYTES = 1.25e9  # TensorFlow and the compiled programs.


def form_of(member: Member) -> str:
    """The form of "full", "local" and "reduced" that a member takes.

    "auto" never means the local form here. A new run that takes it says so in its settings, so a
    run that was stored before it existed keeps its own.
    """
    if member.settings.form != "auto":
        return member.settings.form
    small = member.problem.physics.size + len(member.first_weights) <= LARGEST_FULL_FORM
    return "full" if small else "reduced"


def choose_form(problem: Problem) -> str:
    """The setting `form` of a new run. A choice that the user did not make joins its remarks."""
    asked, member = problem.settings.form, Member(problem)
    form, weights, obstacle = form_of(member), len(member.first_weights), _obstacle(problem)
    if asked == "local" and obstacle:
        warn(f"{obstacle[0].upper()}{obstacle[1:]}, so the reduced form is used instead.")
        return "reduced"
    if asked == "auto" and form == "reduced":
        if weights > MOST_LOCAL_WEIGHTS:
            obstacle = f"over {MOST_LOCAL_WEIGHTS} weights would make the local form slow"
        obstacle = obstacle or _shortage(problem, "local", weights)
        form = "reduced" if obstacle else "local"
        problem.remarks.append(
            f"{problem.physics.size} states and {weights} weights are more than "
            f"{LARGEST_FULL_FORM} together, {f'and {obstacle}, ' if obstacle else ''}so the {form} "
            "form is used, whose cost is linear."
        )
    elif shortage := _shortage(problem, form, weights):
        raise InputError(f"This run would not fit: {shortage}. Use --form reduced.")
    unused = {"minimiser", "quasi_static"} & set(
        problem.settings.changed(MinimiserSettings.names())
    )
    if form == "local" and unused:
        problem.remarks.append(
            "The local form has no minimiser to choose. --form reduced takes --minimiser and "
            "--quasi-static."
        )
    return "local" if form == "local" else asked


def _obstacle(problem: Problem) -> str:
    """Why the analysis cannot be localised. Empty if it can."""
    if not problem.physics.periodic:
        return "a model with no grid cannot be localised"
    if not isinstance(problem.operator, PointOperator):
        return "an observation operator with no positions cannot be localised"
    if problem.obs_correlation is not None:
        return "correlated observation errors cannot be localised"
    return ""


def _shortage(problem: Problem, form: str, weights: int) -> str:
    """Words for the memory that a form needs, if that is more than the machine has."""
    physics, settings = problem.physics, problem.settings
    if form == "full":
        # The derivatives of a window's states in every unknown, and some square matrices.
        unknowns = physics.size + weights
        values: float = unknowns * (3 * (problem.length + 1) * physics.size + 10 * unknowns)
    elif form == "local":
        # Copies of X and A and of their observed values, the gains at nodes 2 points apart, and
        # two arrays of one block's products.
        members = ensemble_size(len(physics.periodic))
        first, *others = (math.ceil(size / 2) for size in physics.grid_shape)
        nodes = (first + 2 * min(first, BLOCK)) * math.prod(others)
        rows = 14 * (physics.size + len(problem.columns)) + nodes * members
        values = rows * (members + weights) + 16 * weights**2
    else:
        return ""
    at_once = min(settings.workers, problem.members)
    needed, there = at_once * (8 * values + LIBRARY_BYTES), psutil.virtual_memory().total
    if settings.scheduler or needed <= there:
        return ""
    return (
        f"the {form} form needs about {math.ceil(needed / 1e9):,} GB of memory, and this machine "
        f"has {there / 1e9:.0f}"
    )
