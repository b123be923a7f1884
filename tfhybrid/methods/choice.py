"""The built-in methods, and the way from a call to its method's problem."""

from __future__ import annotations

from typing import Any

from tfhybrid.errors import InputError, blame_user_code
from tfhybrid.methods.adaptive import Adaptive
from tfhybrid.methods.base import Method
from tfhybrid.methods.four_d_var import FourDVar
from tfhybrid.methods.joint import Joint
from tfhybrid.methods.offline import Offline
from tfhybrid.methods.online import Online
from tfhybrid.problem.data import Data, read_files
from tfhybrid.problem.models import own_code
from tfhybrid.problem.setup import Setup
from tfhybrid.progress import Progress
from tfhybrid.settings import LEARN_ONLY, Settings, flag

# A call that names no method gets the first whose `is_default` is true.
METHODS: tuple[Method[Any], ...] = (Offline(), Joint(), Adaptive(), FourDVar(), Online())
BUILT_IN_METHODS = {method.name: method for method in METHODS}


def prepare(command: str, settings: Settings, progress: Progress) -> Any:
    """Read the files, choose the method, and return its problem. Nothing is written."""
    if settings.model is None:
        raise InputError("Say which model to use with --model, for example --model lorenz96.")
    for name in settings.changed(LEARN_ONLY) if command == "assimilate" else ():
        raise InputError(f"{flag(name)} is a setting of `learn`. Use that command, or drop it.")
    candidates = METHODS if settings.method is None else [method_of(settings.method)]
    pooled = any(one.takes_experiments and command in one.commands for one in candidates)
    setup = Setup(settings, read_files(settings, progress.say, pooled), command)
    if settings.method is None:
        default = next(m for m in METHODS if command in m.commands and m.is_default(setup))
        setup.settings = settings.but(method=default.name)
    setup.method = method = method_of(setup.settings.method)
    _refuse_others(method, command, settings)
    problem = method.prepare(setup)
    problem.method, problem.settings = method, problem.settings.but(members=problem.members)
    for remark in problem.remarks:
        progress.say(remark)
    return problem


def reopen(command: str, settings: Settings, data: Data) -> Any:
    """The problem of a stored run, from the settings that `prepare` left."""
    if "operator" in data.arrays:
        settings = settings.but(operator=data.arrays["operator"])
    setup = Setup(settings, data, command)
    setup.method = method = method_of(settings.method)
    problem = method.reopen(setup)
    problem.method = method
    return problem


def method_of(spec: Any) -> Method[Any]:
    """A built-in method by its name, or the user's own: an object, a class or `file.py:name`."""
    method = own_code("method", spec)
    if isinstance(method, str):
        return BUILT_IN_METHODS[method]
    with blame_user_code("The method"):
        method = method() if isinstance(method, type) else method
    if not isinstance(method, Method) or not isinstance(getattr(method, "name", None), str):
        raise InputError(
            "Your own --method must be a subclass of tfhybrid.extending.Method, with a `name`."
        )
    return method


def _refuse_others(method: Method[Any], command: str, settings: Settings) -> None:
    """Refuse a method of the other command, and the settings of other methods."""
    if command not in method.commands:
        allowed = " or ".join(sorted(m.name for m in METHODS if command in m.commands))
        raise InputError(f"`{command}` takes --method {allowed}, not {method.name}.")
    for other in METHODS:
        for name in settings.changed(other.own_settings):
            if name not in method.own_settings:
                raise InputError(
                    f"{flag(name)} belongs to --method {other.name}, not {method.name}. Change one "
                    "of them."
                )
