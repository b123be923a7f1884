"""The paper's twin experiment: its data, its models and its cycle, all made in memory."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tfhybrid.api.simulate import simulate
from tfhybrid.assimilation.cycle import Cycle
from tfhybrid.learning.pairs import Pairs, make_pairs
from tfhybrid.methods.choice import prepare
from tfhybrid.problem.member import Member
from tfhybrid.progress import Progress
from tfhybrid.settings import Settings

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

INTERVAL = 0.05  # Between observations. Also the step of Lorenz-96.
TRUE_STEP = 0.005
WINDOW = 6
PHYSICS_BACKGROUND_STD = 0.5
# Each use has a truth and a noise of its own, in every repetition.
USES = ("training", "validation", "test", "assimilation", "online", "wilks")
# The correction and the network of each surrogate.
SURROGATES = {
    "wilks": ("tendency", "polynomial"),
    "rc-cnn-a": ("resolvent", "cnn-a"),
    "rc-linear": ("resolvent", "cnn-b"),
    "tc-cnn-b": ("tendency", "cnn-b"),
    "tc-cnn-c": ("tendency", "cnn-c"),
}


def _simulate(use: str, number: int, times: int, interval: float) -> xr.Dataset:
    sizes: dict[str, Any] = {"times": times, "interval": interval, "obs_std": 1.0}
    seed = len(USES) * number + USES.index(use)
    return simulate(model="two-scale-lorenz", seed=seed, progress=False, **sizes)


@functools.lru_cache(maxsize=16)
def twin(use: str, repetition: int, times: int) -> xr.Dataset:
    """The slow variables of a two-scale truth, and their observations with unit noise."""
    return _simulate(use, repetition, times, INTERVAL)


def fine_truth(repetition: int, piece: int, steps: int) -> np.ndarray:
    """The slow variables [steps, 36] at every step of one of a repetition's 1000 further truths."""
    return _simulate("wilks", 1000 * repetition + piece, int(steps), TRUE_STEP)["truth"].values


def true_states(use: str, repetition: int, count: int) -> np.ndarray:
    """The truth [count, 36] at the start of each window."""
    return twin(use, repetition, WINDOW * count)["truth"].values[::WINDOW]


def as_pairs(states: np.ndarray, lag: int = 1) -> Pairs:
    """Pairs `lag` windows apart, from one state per window."""
    return make_pairs(WINDOW * INTERVAL * np.arange(len(states)), states, INTERVAL, lag)[0]


def build_model(name: str, weights: Any = None, seed: int = 0) -> Hybrid:
    """ "physics", "true", or one of `SURROGATES`. The networks are unscaled, as in the paper."""
    from tfhybrid.hybrid.models import ResolventHybrid, TendencyHybrid

    if name in ("physics", "true"):
        return TendencyHybrid("lorenz96" if name == "physics" else "two-scale-lorenz")
    correction, network = SURROGATES[name]
    kind = ResolventHybrid if correction == "resolvent" else TendencyHybrid
    model = kind("lorenz96", network, steps=WINDOW, seed=seed)
    if weights is not None:
        model.set_weight_vector(weights)
    return model


def member_of(command: str, data: xr.Dataset, **settings: Any) -> Member:
    """What `assimilate` or `learn` would run on the observations. It never sees the truth."""
    fixed = {"observations": data[["observations"]], "obs_std": 1.0, "minimiser": "lean-lbfgs"}
    return Member(prepare(command, Settings.of(fixed | settings), Progress(False)))


def padded_cycle(member: Member, longest: int) -> Cycle:
    """The member's cycle, in a program that all windows of up to `longest` times share."""
    cycle = member.cycle()
    length = max(longest, cycle.length)
    steps = (length - 1) * round(INTERVAL / member.model.physics.step_size)
    return dataclasses.replace(cycle, length=length, least_capacity=steps)
