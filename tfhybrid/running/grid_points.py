"""One point of a tuning grid, as a task that any process can run from the folder."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.backend import tf
from tfhybrid.evaluation.unseen import predicted
from tfhybrid.methods.choice import reopen
from tfhybrid.problem.data import SERIES, Data
from tfhybrid.problem.preparation import merge_settings
from tfhybrid.problem.problem import Problem
from tfhybrid.scoring.scoring import Scorer
from tfhybrid.settings import OPTIONS, Settings
from tfhybrid.storage.checkpoints import Checkpoint, load_checkpoints, save_checkpoint
from tfhybrid.storage.run_file import read_run_file, run_document, write_document
from tfhybrid.storage.run_folder import RunFolder

_NO_EFFECT = ("window", "shift", "workers", "scheduler")
# The settings of format 1, to which nothing may be added. Later ones count only when they are
# given, so that a stored tuning keeps its fingerprint.
_FIRST_SETTINGS = re.findall(
    r"\w+",
    """set dt scheme variable time_column site_column std_variable interval time_unit date_format
    fill_value decimal encoding sheet obs_std background_std correlation_length longest_gap
    outlier_threshold minimiser tolerance max_iterations quasi_static method form correction
    estimate correct multiplicative conserve season scaling parameter_std schedule state_schedule
    weight_schedule preliminary_windows snapshots pair_lag rounds epochs batch_size learning_rate
    validation_share seed members""",
)
PROBES = 16

# What this process has open, by its ticket, so that a worker prepares once for all its tasks.
_open: dict[str, Scorer] = {}


def fingerprint(scorer: Scorer, shift: int | None, pattern: np.ndarray, score: str) -> str:
    """A digest of all but the grid that decides the scores.

    Data count by their values and code by what it computes, so a moved file changes nothing and
    an edited one does.
    """
    problem, model, data = scorer.problem, scorer.member.model, scorer.problem.data
    values = {name: getattr(problem.settings, name) for name in OPTIONS if name not in _NO_EFFECT}
    plain = {
        name: value
        for name, value in values.items()
        if OPTIONS[name].is_plain(value)
        and (name in _FIRST_SETTINGS or value != getattr(Settings(), name))
    }
    digest = hashlib.sha256(
        json.dumps([plain, shift, model.period, score], sort_keys=True).encode()
    )
    arrays = [pattern, problem.columns, *data.arrays.values()]
    for series in (getattr(data, name) for name in SERIES):
        arrays += [] if series is None else [series.times, series.values, series.std]

    generator, guess = np.random.default_rng(0), scorer.member.guess
    spread = np.repeat(guess.scales.spread, problem.physics.size // problem.physics.channels)
    states = guess.first_background() + spread * generator.normal(size=(PROBES, len(spread)))
    times = generator.choice(problem.times, PROBES)
    inputs = {name: signal.at(times) for name, signal in problem.inputs.items()}
    probes = [problem.physics.rate(tf.constant(states), tf.constant(times), inputs)]
    probes += [predicted(model, problem.operator, states, times)]
    probes += [] if model.network is None else [model.correction(states, times)]
    # In single precision, so that another machine's round-off does not count as a change.
    arrays += [np.asarray(probe).astype(np.float32) for probe in probes]
    for array in arrays:
        digest.update(b"none" if array is None else np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def share(folder: RunFolder, problem: Problem) -> None:
    """Leave the data and the settings where other processes can read them."""
    problem.data.store(folder)
    document = run_document("assimilate", problem.settings, folder.checkpoints)
    write_document(folder.checkpoints / "settings.toml", document)


@contextlib.contextmanager
def lent(ticket: str, scorer: Scorer) -> Iterator[None]:
    """Share `scorer` with the tasks in this process, since its model may be a Python object."""
    _open[ticket] = scorer
    try:
        yield
    finally:
        _open.pop(ticket, None)


def score_point(
    path: str, ticket: str, window: int, b: float, relative: bool, score: str
) -> dict[str, Any]:
    """Score one window and deviation. If `relative`, b is scaled by each site's usual error."""
    if ticket not in _open:
        folder = RunFolder(Path(path))
        settings = merge_settings(read_run_file(folder.checkpoints / "settings.toml"))
        _open.clear()
        _open[ticket] = Scorer(reopen("assimilate", settings, Data.restore(folder, lazy=False)))
    scorer = _open[ticket]
    pattern = scorer.error_pattern()[1]
    std = b * (pattern if relative else np.ones_like(pattern))
    found = scorer.assimilate(window, std, withhold=score == "withheld_mse")
    status = "ok"
    if math.inf in found.scores.values():
        status = "diverged"
    elif math.isnan(found.scores[score]):
        status = "unscored"
    return {"window": window, "background_std": b, "status": status, **found.scores}


def _point_file(folder: RunFolder, window: int, b: float) -> Path:
    return folder.checkpoints / f"point-{window}-{b!r}.npz"


def store_point(folder: RunFolder, point: dict[str, Any]) -> None:
    path = _point_file(folder, point["window"], point["background_std"])
    save_checkpoint(path, Checkpoint({"point": point}, {}))


def stored_point(folder: RunFolder, window: int, b: float) -> dict[str, Any] | None:
    stored = next(load_checkpoints(_point_file(folder, window, b)), None)
    return None if stored is None else stored.facts["point"]
