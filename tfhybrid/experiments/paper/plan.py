"""Which tasks each experiment needs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from tfhybrid.experiments.paper.scales import Scale


class Model(NamedTuple):
    """A model of `twin.build_model`, and how it was trained. No `pairs` means the most."""

    name: str
    source: str = ""
    lag: int = 1
    pairs: int | None = None

    @property
    def label(self) -> str:
        """The name in figures and tables."""
        name = _LABELS.get(self.name) or self.name[:-1].upper() + self.name[-1]
        lag = f", N = {self.lag}" if self.lag > 1 else ""
        return (
            f"{name} on {'the truth' if self.source == 'truth' else self.source}{lag}"
            if self.source
            else name
        )


_LABELS = {
    "physics": "Physical model",
    "true": "True model",
    "wilks": "Wilks",
    "rc-linear": "Linear RC",
}
PHYSICS, TRUE = Model("physics"), Model("true")
WILKS, COARSE_WILKS = Model("wilks", "truth"), Model("wilks", "the truth at a step of 0.05")
NETWORKS, SOURCES = ("rc-cnn-a", "tc-cnn-b", "tc-cnn-c"), ("analyses", "truth")
TRAINED = tuple(Model(name, source) for source in SOURCES for name in NETWORKS)
LINEAR_RC = Model("rc-linear", "truth")
LONG_WINDOW = 60
# The fast variables vary 15 times less than the slow ones. With the same b for both, their chaos
# makes the minimisation take 35 times as long at L = 6, and over 5000 iterations at L = 10.
_TRUE_4D_VAR = {"fast_share": 1 / 15, "max_iterations": 2000}

# Settings of `learn`. The linear decays enclose the same areas as the paper's exponential ones.
# It gives no schedule for "from-offline" or "dense", so those two are ours.
_ONLINE = {"method": "online", "scaling": "off"}
_CNN_B = _ONLINE | {"network": "cnn-b"}
ADAPTIVE_RUNS = {f"adaptive-{x}": {"method": "adaptive", "network": f"cnn-{x}"} for x in "bc"}
ONLINE_RUNS: dict[str, dict[str, Any]] = {
    "cnn-b": _CNN_B,
    "cnn-c": _ONLINE | {"network": "cnn-c"},
    **ADAPTIVE_RUNS,
    "no-preliminary": _CNN_B,
    "from-offline": _CNN_B | {"weight_schedule": "exponential:0.026,0.001,1024"},
    "linear-decay": _CNN_B
    | {"state_schedule": "linear:0.43,0.28,512", "weight_schedule": "linear:0.101,0.001,2048,0.05"},
    "window-10": _CNN_B | {"window": 10},
    "dense": _ONLINE
    | {"network": "mlp", "state_schedule": "exponential:0.5,0.28,2048"}
    | {"weight_schedule": "exponential:0.1,0.02,3072"},
}
VARIANTS = tuple(ONLINE_RUNS)[4:]


class Task(NamedTuple):
    """A function of `trials`, its arguments, and the task whose weights or b it takes."""

    key: str
    kind: str
    arguments: dict[str, Any]
    needs: Task | None = None


class Plan:
    """Each method gives the tasks of one quantity, one per repetition."""

    def __init__(self, scale: Scale) -> None:
        self.scale, self._longest = scale, max(scale.windows)

    def _tasks(self, kind: str, key: str, model: Model | None, /, **arguments: Any) -> list[Task]:
        scale = self.scale
        count = scale.online_repetitions if kind == "online" else scale.repetitions
        fits = self.fit(model) if model is not None and model.source else []
        return [
            Task(
                f"{kind}-{key}-r{index}",
                kind,
                arguments | {"repetition": index},
                fits[index % len(fits)] if fits else None,
            )
            for index in range(count)
        ]

    def _key(self, model: Model) -> str:
        if model.name not in (*NETWORKS, LINEAR_RC.name):
            return "wilks-coarse" if model == COARSE_WILKS else model.name
        return f"{model.name}-{model.source}-{model.pairs or self.scale.sizes[-1]}-n{model.lag}"

    def fit(self, model: Model) -> list[Task]:
        """Training, and the tMSE."""
        scale, key = self.scale, self._key(model)
        if model.name == "wilks":
            sizes = {"pairs": scale.wilks_pairs, "spacing": scale.wilks_spacing}
            step = 0.05 if model == COARSE_WILKS else 0.005
            return self._tasks("wilks", key, None, step=step, test_pairs=scale.test_pairs, **sizes)
        pairs = model.pairs or scale.sizes[-1]
        epochs = scale.epochs if scale.most_steps is None else scale.most_steps // _batches(pairs)
        return self._tasks(
            "offline",
            key,
            None,
            model=model.name,
            source=model.source,
            pairs=pairs,
            lag=model.lag,
            epochs=min(epochs, scale.epochs),
            learning_rate=scale.learning_rate,
            most_pairs=scale.sizes[-1],
            test_pairs=scale.test_pairs,
            longest=self._longest,
        )

    def skill(self, model: Model) -> list[Task]:
        """The forecast skill."""
        sizes = {"forecasts": self.scale.forecasts, "test_pairs": self.scale.test_pairs}
        return self._tasks("skill", self._key(model), model, model=model.name, **sizes)

    def windows(self, model: Model) -> tuple[int, ...]:
        """The window lengths at which a model's sRMSE is taken."""
        costly = model.name in ("true", "rc-cnn-a")
        return self.scale.costly_windows if costly else self.scale.windows

    def tuned(self, model: Model, window: int = 6, quasi_static: bool = False) -> list[Task]:
        """The sRMSE."""
        scale, imperfect = self.scale, model == PHYSICS or model.name == "rc-cnn-a"
        first, *others = self._tasks(
            "tuned",
            f"{self._key(model)}-l{window}{'-quasi-static' * quasi_static}",
            model,
            model=model.name,
            window=window,
            spin_up=scale.spin_up,
            times=scale.costly_times if model.name == "rc-cnn-a" else scale.times,
            most_times=max(scale.times, scale.costly_times),
            first_std=0.5 if imperfect else 0.4 if window < 4 else 0.25 if model == TRUE else 0.315,
            tunes=window != LONG_WINDOW and (model != TRUE or scale.tunes_true_model),
            quasi_static=quasi_static,
            longest=self._longest,
            **(_TRUE_4D_VAR if model == TRUE else {}),
        )
        if model == TRUE and scale.tunes_true_model:
            others = [
                task._replace(arguments=task.arguments | {"tunes": False}, needs=first)
                for task in others
            ]
        return [first, *others]

    def marks(self, run: str) -> list[int]:
        """The windows after which an online run's tMSE is taken."""
        last = self.scale.adaptive_windows if run in ADAPTIVE_RUNS else self.scale.online_windows
        return [2**power for power in range(2, last.bit_length())]

    def online(self, run: str) -> list[Task]:
        """One of `ONLINE_RUNS`. All start to learn at the same window of the same truth."""
        scale, settings = self.scale, ONLINE_RUNS[run]
        waits = run not in (*ADAPTIVE_RUNS, "no-preliminary")
        return self._tasks(
            "online",
            run,
            Model("tc-cnn-b", "analyses") if run == "from-offline" else None,
            settings=settings,
            lead_in=scale.preliminary,
            preliminary=scale.preliminary if waits else 0,
            marks=self.marks(run),
            most_windows=scale.online_windows,
            test_pairs=scale.online_test_pairs,
            longest=10 if settings["network"] == "cnn-b" and run not in ADAPTIVE_RUNS else 6,
        )

    def sweep(self, *models: Model) -> Iterator[list[Task]]:
        """The sRMSE of some models at all their window lengths."""
        return (self.tuned(model, window) for model in models for window in self.windows(model))

    def experiment(self, name: str) -> Iterable[list[Task]]:
        """All that one of `EXPERIMENTS` shows."""
        if name in ("baseline", "wilks"):
            models = [PHYSICS, WILKS] if name == "wilks" else [PHYSICS]
            return [*map(self.skill, models), *self.sweep(*models, TRUE)]
        if name == "training-size":
            sized = [model._replace(pairs=size) for model in TRAINED for size in self.scale.sizes]
            return map(self.fit, [WILKS, *sized])
        if name == "forecast-skill":
            return map(self.skill, [PHYSICS, WILKS, *TRAINED])
        if name == "assimilation":
            return self.sweep(PHYSICS, TRUE, *TRAINED)
        if name == "two-windows":
            return [
                *map(self.skill, [PHYSICS, *TWO_WINDOWS]),
                *self.sweep(PHYSICS, TRUE, *TWO_WINDOWS),
            ]
        if name == "remarks":
            return [
                *map(self.fit, REMARKED),
                *(self.tuned(model) for model in REMARKED if model.name.startswith("tc")),
                *map(self.online, ("cnn-b", *VARIANTS)),
                *(self.tuned(WILKS, LONG_WINDOW, quasi_static) for quasi_static in (False, True)),
            ]
        trained = [Model(f"tc-cnn-{name[-1]}", source) for source in SOURCES]
        return [
            *map(self.online, (f"cnn-{name[-1]}", f"adaptive-{name[-1]}")),
            *map(self.tuned, [PHYSICS, TRUE, *trained]),
        ]

    def phases(self, names: Iterable[str]) -> tuple[list[Task], list[Task]]:
        """The training and tuning that some experiments need, and then the other tasks."""
        wanted = [task for name in names for tasks in self.experiment(name) for task in tasks]
        tasks = {t.key: t for task in wanted for t in (task.needs, task) if t is not None}.values()
        early = {task.needs.key for task in tasks if task.needs is not None}
        early |= {task.key for task in tasks if task.kind in ("wilks", "offline")}
        return [t for t in tasks if t.key in early], [t for t in tasks if t.key not in early]


EXPERIMENTS = (
    *("baseline", "wilks", "training-size", "forecast-skill", "assimilation", "two-windows"),
    *("online-b", "online-c", "remarks"),
)
TWO_WINDOWS = (
    Model("tc-cnn-c", "analyses"),
    Model("tc-cnn-c", "analyses", 2),
    Model("tc-cnn-c", "truth"),
)
REMARKED = (
    *(WILKS, COARSE_WILKS, Model("rc-cnn-a", "truth"), LINEAR_RC),
    *(Model("tc-cnn-b", "analyses", lag) for lag in (1, 2)),
    *(Model("tc-cnn-c", "analyses", lag) for lag in (1, 2, 4)),
)


def _batches(pairs: int) -> int:
    return math.ceil(pairs / 32)
