"""A finished run's problem and model, opened again to ask more of them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from tfhybrid.errors import InputError
from tfhybrid.methods.choice import BUILT_IN_METHODS
from tfhybrid.problem.models import is_hybrid, is_saved, names_code
from tfhybrid.problem.preparation import own_physics
from tfhybrid.problem.problem import Problem
from tfhybrid.problem.whole_record import WholeRecord
from tfhybrid.running.run import Run
from tfhybrid.settings import FROM_PYTHON, Settings
from tfhybrid.usercode.user_code import split_spec

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid


def reopened(
    run: Run, member: int, physics: Any = None, network: str | None = None, operator: Any = None
) -> tuple[Problem | WholeRecord, Hybrid | None]:
    """The problem, from the run's own copy of its data, and what a member learned, if anything.

    The other arguments stand in for the user's code, if it has moved or came from Python.
    """
    summary, settings = run.summary, run._settings()
    if summary["status"] != "ok":
        remedy = "Finish it with `tfhybrid resume`." if summary["status"] == "running" else ""
        raise InputError(
            f"The run {run._where()} has the status {summary['status']!r}, so there is nothing to "
            f"go by. {remedy or 'Learn again, as its message advises.'}"
        )
    if not 0 <= member < (settings.members or 1):
        raise InputError(f"This run's members are 0 to {(settings.members or 1) - 1}.")
    data = run._data()
    role = "physics" if is_saved(settings.model) else "model"
    physics = run._physics if physics is None else physics
    if physics is not None and not is_hybrid(settings.model):
        settings = settings.but(**{role: physics})
    _require_physics(getattr(settings, role))
    network = network or (settings.network if names_code(settings.network) else None)
    learned = None
    if summary["command"] == "learn":
        learned = run._learned(member, own_physics(settings.sources), network)
    operator = data.arrays.get("operator", settings.operator if operator is None else operator)
    settings = settings.but(operator=operator, network=_for_layout(settings, network))
    method = BUILT_IN_METHODS.get(summary["method"])
    is_whole = (method is not None and method.takes_experiments) or data.observations.is_pooled
    return (WholeRecord if is_whole else Problem)(settings, data, summary["command"]), learned


def _text(value: Any) -> str:
    return value if isinstance(value, str) else ""


def _for_layout(settings: Settings, network: str | None) -> str | None:
    """A network's name may have told the run that its state lies on a ring."""
    return network or (_text(settings.network) if settings.network != FROM_PYTHON else "") or None


def _require_physics(spec: Any) -> None:
    if _text(spec) == FROM_PYTHON:
        raise InputError("This run's physics was a Python object. Give it again with `physics=`.")
    where = split_spec(spec)[0] if names_code(spec) and not is_saved(spec) else ""
    if where.endswith(".py") and not Path(where).expanduser().is_file():
        raise InputError(
            f"This run's physics was in {where}, which is gone. Say where it is now with "
            "`physics='file.py:name'`."
        )
