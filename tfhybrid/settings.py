"""Every setting of a run. Each is a keyword in Python, a flag, and a key in a run file."""

from __future__ import annotations

import contextlib
import dataclasses
import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from tfhybrid.errors import InputError


class Time:
    """The kind of a setting that is one of the data's own times: a number, or a date as text."""


@dataclass(frozen=True)
class Option:
    """What the command line, the run file and the checks know about a setting.

    `kind` is bool, int, float, str, dict or `Time`; or "path"; or "code" for a name or
    `file.py:name`; or "amount" for a number or a file. Python may pass an object for those three.
    A dict maps names to values of the type `holds`.
    """

    kind: Any
    help: str
    many: bool = False
    choices: tuple[str, ...] = ()
    least: float | None = None
    holds: type = float

    def is_plain(self, value: Any) -> bool:
        """Whether a value says all there is to know, unlike a file's name or the user's code."""
        if self.choices and (value is None or isinstance(value, str)):
            return value is None or value in self.choices
        return not isinstance(self.kind, str) or isinstance(value, int | float)


def _setting(kind: Any, help: str, default: Any = None, **more: Any) -> Any:
    option = Option(kind, help, **more)
    if kind is dict:
        return dataclasses.field(default_factory=dict, metadata={"option": option})
    default = False if kind is bool and default is None else () if option.many else default
    return dataclasses.field(default=default, metadata={"option": option})


FROM_PYTHON = "<Python object>"  # In a run file, for a value that no file can hold.
POSITIVE = 5e-324
AUTO = ("auto", "on", "off")


@dataclass(frozen=True, kw_only=True)
class Group:
    """Settings that go to one part of a run. The docstring of a subclass is its heading in help."""

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """The names of the settings."""
        return tuple(field.name for field in dataclasses.fields(cls))

    def only(self, group: type[G]) -> G:
        """One group of these settings."""
        return group(**{name: getattr(self, name) for name in group.names()})

    def but(self, **changes: Any) -> Self:
        """The same settings with some changed."""
        return dataclasses.replace(self, **changes)

    def changed(self, names: Iterable[str]) -> list[str]:
        """Those of the named settings that are not at their defaults."""
        pairs = ((name, getattr(self, name), getattr(type(self)(), name)) for name in names)
        return [name for name, now, usual in pairs if type(now) is not type(usual) or now != usual]


G = TypeVar("G", bound=Group)


@dataclass(frozen=True, kw_only=True)
class DataSettings(Group):
    """The data."""

    observations: Any = _setting("path", "The observations.")
    truth: Any = _setting("path", "True states. Only ever used for scores.")


@dataclass(frozen=True, kw_only=True)
class ModelSettings(Group):
    """The model."""

    model: Any = _setting("code", "A built-in, file.py:name, or a saved .keras hybrid.")
    physics: Any = _setting("code", "Your own physics, for a saved hybrid that has one.")
    set: Mapping[str, float] = _setting(dict, "A parameter of the model, such as forcing=6.")
    dt: float | None = _setting(float, "The integration step.", least=POSITIVE)
    scheme: Any = _setting(
        "code",
        "The integration scheme, or file.py:name. sdirk4 is for stiff equations.",
        choices=("euler", "midpoint", "rk4", "sdirk4", "etdrk4"),
    )
    substeps: int | None = _setting(int, "The fewest steps between two times.", least=1)
    inputs: Any = _setting("path", "Inputs that are not columns of the observations.")
    input_interpolation: str = _setting(
        str,
        "Between its times an input stands still, or follows a straight line.",
        "hold",
        choices=("hold", "linear"),
    )


@dataclass(frozen=True, kw_only=True)
class ReadingSettings(Group):
    """Reading files."""

    variable: str | None = _setting(str, "The variable or columns to read.")
    time_column: str | None = _setting(str, "The column or variable with the times.")
    site_column: str | None = _setting(str, "The column of a long table with the sites.")
    std_variable: str | None = _setting(str, "The column with each value's error.")
    interval: float | None = _setting(
        float, "The time between rows that have no times.", least=POSITIVE
    )
    time_unit: str | None = _setting(str, "The model's unit of time, for dates: day, 6h.")
    date_format: str | None = _setting(str, "The form of dates, such as %d/%m/%Y.")
    fill_value: tuple[float | str, ...] = _setting(
        str, "A number or word that means missing; SITE=99 for one site.", many=True
    )
    decimal: str | None = _setting(str, "The decimal mark.", choices=(".", ","))
    encoding: str | None = _setting(str, "The encoding of a text file.")
    sheet: str | None = _setting(str, "The sheet of a workbook.")

    column: Mapping[str, str] = _setting(
        dict, "The file's column for one of the model's names.", holds=str
    )
    experiment_column: str | None = _setting(
        str, "The column or dimension that labels the experiments."
    )
    dose: Mapping[str, str] = _setting(
        dict, "A variable, and the column with the amounts added to it.", holds=str
    )


@dataclass(frozen=True, kw_only=True)
class ErrorSettings(Group):
    """Errors and the first background."""

    obs_std: Any = _setting(
        "amount",
        "Observation error: a deviation, or a file with one per site or a covariance. By default "
        "it is estimated.",
    )
    operator: Any = _setting("code", "What is observed: a matrix file or file.py:name.")
    background: Any = _setting("path", "The first background state.")
    background_std: Any = _setting(
        "amount", "Background error: a deviation, or a file with one per site."
    )
    background_cov: Any = _setting("path", "Background error: a covariance matrix.")
    correlation_length: float | None = _setting(
        float, "The distance over which background errors correlate.", least=0
    )

    @property
    def has_background_error(self) -> bool:
        """Whether the user has said how large the background's errors are."""
        return self.background_std is not None or self.background_cov is not None


@dataclass(frozen=True, kw_only=True)
class WindowSettings(Group):
    """Windows."""

    window: int = _setting(int, "Observation times in a window.", 6, least=1)
    shift: int | None = _setting(int, "Times from one window to the next.", least=1)
    longest_gap: float | None = _setting(
        float, "No window reaches across a longer time without observations.", least=POSITIVE
    )


@dataclass(frozen=True, kw_only=True)
class MinimiserSettings(Group):
    """Minimising a window."""

    outlier_threshold: float | None = _setting(
        float, "Set aside innovations this many times the usual size.", least=1
    )
    minimiser: Any = _setting(
        "code",
        "The minimiser, or file.py:name.",
        "lbfgs",
        choices=("lbfgs", "lean-lbfgs", "gauss-newton"),
    )
    tolerance: float | None = _setting(
        float, "Stop when no entry of the gradient is larger.", least=POSITIVE
    )
    max_iterations: int = _setting(int, "The limit on iterations in a window.", 200, least=1)
    quasi_static: bool = _setting(bool, "Lengthen each window as it is minimised.")


@dataclass(frozen=True, kw_only=True)
class MethodSettings(Group):
    """The method and its test."""

    method: Any = _setting(
        "code",
        "The method, or file.py:name.",
        choices=("4dvar", "adaptive", "joint", "online", "offline"),
    )

    horizon: int | None = _setting(
        int, "The observation times ahead that matter for forecasts.", least=1
    )
    test_from: float | str | None = _setting(
        Time, "A time or date. No fit and no choice sees the data from there on."
    )


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(Group):
    """What is learned."""

    network: Any = _setting(
        "code", "cnn-a, cnn-b, cnn-c, mlp, mlp-products, polynomial, none, or file.py:name."
    )
    correction: str | None = _setting(
        str, "Where the network acts.", choices=("tendency", "resolvent")
    )
    estimate: tuple[str, ...] = _setting(str, "A physical parameter to learn.", many=True)
    correct: tuple[str, ...] = _setting(str, "A variable to correct, if not all.", many=True)
    multiplicative: bool = _setting(bool, "Multiply the network by the physical tendency.")
    conserve: bool = _setting(bool, "Use the flux form, which leaves the mean alone.")
    season: tuple[float, ...] = _setting(
        float, "A period whose phase the network reads.", many=True, least=POSITIVE
    )
    predictors: Any = _setting("path", "Forcing series that the network reads.")
    scaling: str = _setting(str, "Scale the network to the data.", "auto", choices=AUTO)


@dataclass(frozen=True, kw_only=True)
class JointSettings(Group):
    """The joint method."""

    test_experiments: tuple[str, ...] = _setting(
        str, "Experiments that no fit and no choice sees, as A,B.", many=True
    )
    vary: tuple[str, ...] = _setting(
        str, "A parameter that differs between experiments.", many=True
    )


@dataclass(frozen=True, kw_only=True)
class AdaptiveSettings(Group):
    """The adaptive method."""

    form: str = _setting(
        str,
        "Which covariance is carried between windows.",
        "auto",
        choices=("auto", "full", "local", "reduced"),
    )
    parameter_std: float = _setting(
        float, "A parameter's prior deviation over its value.", 0.5, least=POSITIVE
    )


@dataclass(frozen=True, kw_only=True)
class OnlineSettings(Group):
    """The online method."""

    schedule: str | None = _setting(
        str, "The paper's b_x and b_p for a network.", choices=("cnn-b", "cnn-c")
    )
    state_schedule: str | None = _setting(
        str,
        "The state's deviation b_x: B, exponential:START,END,WINDOWS or linear:START,END,WINDOWS.",
    )
    weight_schedule: str | None = _setting(str, "The weights' deviation b_p, in the same forms.")
    preliminary_windows: int = _setting(int, "Windows before learning starts.", 0, least=0)


@dataclass(frozen=True, kw_only=True)
class OfflineSettings(Group):
    """The offline method."""

    snapshots: bool = _setting(bool, "Train on the file's states as they are.")
    pair_lag: int = _setting(int, "Windows (or snapshots) within a pair.", 1, least=1)
    rounds: int = _setting(int, "Turns of assimilating and training.", 1, least=1)
    epochs: int = _setting(int, "Passes over the training pairs.", 1024, least=1)
    batch_size: int = _setting(int, "Pairs in a batch.", 32, least=1)
    learning_rate: float = _setting(float, "Adam's step.", 1e-3, least=POSITIVE)
    validation_share: float = _setting(
        float, "The last share of the time, kept to validate on.", 0.25, least=0
    )


@dataclass(frozen=True, kw_only=True)
class RunSettings(Group):
    """Members and workers."""

    seed: int = _setting(int, "Fixes every random draw.", 0, least=0)
    members: int | None = _setting(int, "Independent repetitions.", least=1)
    workers: int = _setting(int, "Local processes.", 1, least=1)
    scheduler: str | None = _setting(str, "The address of a Dask scheduler.")


@dataclass(frozen=True, kw_only=True)
class Sources(ReadingSettings, ModelSettings):
    """What opens the model and reads the files, which are read by the model's names.

    A `network` may tell that the state is a ring. With an `operator`, the data have other names.
    """

    network: Any = None
    operator: Any = None


@dataclass(frozen=True, kw_only=True)
class Settings(
    RunSettings,
    OfflineSettings,
    OnlineSettings,
    AdaptiveSettings,
    JointSettings,
    NetworkSettings,
    MethodSettings,
    MinimiserSettings,
    WindowSettings,
    ErrorSettings,
    ReadingSettings,
    ModelSettings,
    DataSettings,
):
    """The settings of `assimilate` and `learn`. None stands for a default that the run derives."""

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Settings:
        """Checked settings. None leaves a setting at its default."""
        require_known(values, OPTIONS)
        settings = cls(**{k: _checked(k, v) for k, v in values.items() if v is not None})
        if settings.shift is not None and settings.shift > settings.window:
            raise InputError(
                f"--shift {settings.shift} would skip observations. Keep it within --window "
                f"{settings.window}."
            )
        if settings.validation_share >= 1:
            raise InputError("--validation-share leaves nothing to train on. Give less than 1.")
        if settings.background_std is not None and settings.background_cov is not None:
            raise InputError("Give --background-std or --background-cov, not both.")
        return settings

    @property
    def sources(self) -> Sources:
        """The part that opens the model and reads files."""
        return self.only(Sources)


GROUPS: tuple[type[Group], ...] = Settings.__bases__[::-1]
OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in dataclasses.fields(Settings)}
# `assimilate` refuses these. It takes a network and predictors for a trained model that needs them.
LEARN_ONLY = tuple(
    name
    for group in (NetworkSettings, JointSettings, AdaptiveSettings, OnlineSettings, OfflineSettings)
    for name in group.names()
    if name not in ("network", "predictors", "form")
)
_ACCEPTED: dict[type, Any] = {
    bool: bool,
    int: numbers.Integral,
    float: numbers.Real,
    str: str | numbers.Real,
}
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def flag(name: str) -> str:
    """The command-line spelling of a setting."""
    return "--" + name.replace("_", "-")


class UnknownKeyword(InputError, TypeError):
    """Also the `TypeError` that Python raises for such a call."""


def require_known(names: Iterable[str], known: Collection[str]) -> None:
    """Refuse a name that is not known, and suggest the nearest that is."""
    for name in (name for name in names if name not in known):
        close = difflib.get_close_matches(name, known, 1)
        listed = "See `tfhybrid learn --help`." if len(known) > 20 else f"Use {', '.join(known)}."
        hint = f"Did you mean {close[0]}?" if close else listed
        raise UnknownKeyword(f"There is no setting {name!r}. {hint}")


def _checked(name: str, value: Any) -> Any:
    option = OPTIONS[name]
    if option.kind is dict:
        if not isinstance(value, Mapping):
            example = "numbers, such as forcing=6" if option.holds is float else "columns"
            raise InputError(f"{flag(name)} takes names with {example}.")
        one = Option(option.holds, "")
        return {str(key): _checked_one(f"{name} {key}", one, item) for key, item in value.items()}
    if option.many:
        items = [value] if isinstance(value, str | numbers.Real) else value
        return tuple(_checked_one(name, option, item) for item in items)
    if option.kind is Time:
        return checked_time(value)
    if option.kind == "amount":
        if not isinstance(value, str | numbers.Real):
            return value
        try:
            amount = float(value)
        except ValueError:
            return value
        return _checked_one(name, Option(float, "", least=POSITIVE), amount)
    if option.choices and option.kind == "code" and isinstance(value, str | numbers.Real):
        named = dataclasses.replace(option, kind=str)
        return (
            value if ":" in str(value) or value == FROM_PYTHON else _checked_one(name, named, value)
        )
    return value if isinstance(option.kind, str) else _checked_one(name, option, value)


def checked_time(value: Any) -> float | str:
    """A time as a number, or else as text."""
    try:
        return float(str(value))
    except ValueError:
        return str(value)


def _checked_one(name: str, option: Option, value: Any) -> Any:
    is_switch = isinstance(value, bool)
    if not isinstance(value, _ACCEPTED[option.kind]) or is_switch != (option.kind is bool):
        raise InputError(f"{flag(name)} must be {_KIND_NAMES[option.kind]}, not {value!r}.")
    value = option.kind(value)
    if option.choices and value not in option.choices:
        raise InputError(f"{flag(name)} must be one of {', '.join(option.choices)}, not {value!r}.")
    if name == "fill_value":
        with contextlib.suppress(ValueError):
            return float(value)
    if option.kind is float and not math.isfinite(value):
        raise InputError(f"{flag(name)} must be a finite number, not {value}.")
    if option.least is not None and value < option.least:
        bound = "positive" if option.least == POSITIVE else f"at least {option.least:g}"
        raise InputError(f"{flag(name)} must be {bound}, not {value:g}.")
    return value
