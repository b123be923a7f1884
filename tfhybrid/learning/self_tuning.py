"""What the full and the reduced form of adaptive learning share."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.assimilation.observations import Window
from tfhybrid.assimilation.priors import Background, Prior, Record, StateCovariance
from tfhybrid.backend import Tensor, tf
from tfhybrid.learning.posterior import Posterior
from tfhybrid.learning.scales import Scales

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

# The weights' noise is a variance per `Scales.time`, in units of their first prior's.
FIRST_WEIGHT_NOISE = 1e-7
# A larger network's hidden layers are held closer to their start. Left free they wander out of the
# range in which earlier windows were linearised, and the model ends up worse than its physics.
FREELY_MOVING_WEIGHTS = 400
LEAST_NOISE = 1e-8
EVIDENCE_RATE, TOP_RATE = 0.05, 2.5


def first_weight_std(model: Hybrid, parameter_std: float) -> np.ndarray:
    """The prior deviation of each weight, for a network whose inputs and outputs are of order 1.

    A bias may move by 1, and a kernel by as much as moves its outputs by about 1.
    """
    parts, weights = [np.zeros(0)], [] if model.network is None else model.network.trainable_weights
    head = max((i for i, weight in enumerate(weights) if len(weight.shape) > 1), default=0)
    for index, weight in enumerate(weights):
        inputs = math.prod(weight.shape[:-1])
        std = 1.0 if len(weight.shape) < 2 else min(0.3, 1.2 / math.sqrt(inputs))
        share = min(1.0, FREELY_MOVING_WEIGHTS / model.network_size) if index < head else 1.0
        parts.append(np.full(math.prod(weight.shape), share * std))
    return np.concatenate([*parts, np.full(len(model.estimate), parameter_std)])


def follow_evidence(observed: Tensor, expected: Tensor, age: Tensor, pace: float = 1) -> Tensor:
    """The factor that adapts a variance: above 1 if the squared increments exceed those expected.

    The steps are longer in the first windows, so that a poor starting value is soon forgotten.
    Evidence that is measured more precisely can be followed at a faster `pace`.
    """
    surprise = tf.clip_by_value(observed / expected - 1, -1.0, 3.0)
    step = tf.minimum(pace * tf.maximum(0.5 / (1 + age / 2), EVIDENCE_RATE), TOP_RATE) * surprise
    return tf.exp(tf.where(expected > 0, step, tf.zeros_like(step)))


class SelfTuningPrior(Prior, abc.ABC):
    """A prior over state and weights that learns its own size, and notices a lost state.

    Args:
        covariance: The error of the first background.
        weight_std: [weights], the deviations of their first prior.
        parameters: How many of the weights, the last ones, are physical parameters.
    """

    def __init__(
        self,
        covariance: StateCovariance,
        scales: Scales,
        weight_std: np.ndarray,
        parameters: int = 0,
    ) -> None:
        super().__init__(covariance)
        self.scales, self.weight_std, self.parameters = scales, weight_std, parameters
        self.channels = len(scales.spread)
        self.points = len(covariance.std) // self.channels
        self.climate = np.repeat(scales.spread, self.points)

    def adjust(self, windows: Window, numbers: np.ndarray, restarts: np.ndarray) -> Window:
        # A background that may be far off calls for a quasi-static minimisation.
        shortest = np.where(restarts, np.minimum(windows.shortest, 2), windows.shortest)
        return windows._replace(shortest=shortest)

    def control_size(self, background: Background) -> int:
        return int(background.state.shape[0] + background.weights.shape[0])

    def is_lost(self, background: Background, record: Record) -> Tensor:
        # 2 J is a chi-squared with one degree per value, times the level that wrong error
        # statistics have given it so far.
        count = record["observed"]
        bound = background.errors["level"] * (2 * count + 6 * tf.sqrt(2 * count) + 10)
        return (2 * record["cost"] > bound) & (background.errors["age"] > 0)

    def track(self, errors: dict[str, Tensor], record: Record) -> dict[str, Tensor]:
        """(graph) Update the running mean of 2 J per value, and the count of observed windows."""
        level, age, seen = errors["level"], errors["age"], record["observed"] > 0
        ratio = 2 * record["cost"] / record["observed"]
        capped = tf.where(age > 0, tf.minimum(ratio, 10 * level), ratio)
        followed = tf.maximum(level + (capped - level) / tf.minimum(age + 1, 10), 1.0)
        return {"level": tf.where(seen, followed, level), "age": age + tf.cast(seen, tf.float64)}

    def rescues(
        self, background: Background, guess: Callable[[], np.ndarray]
    ) -> Iterator[Background]:
        widened = background._replace(state=guess(), errors=self.forget_state(background.errors))
        yield widened
        # The weights may be what blows the model up.
        first = self.first_background(widened.state, background.errors["first_weights"])
        yield first._replace(errors=self.forget_state(first.errors))

    def common_errors(self, weights: np.ndarray) -> dict[str, Any]:
        """The entries of a first background's `errors` that every self-tuning prior has."""
        facts = {"level": np.ones(()), "age": np.zeros(()), "time": np.array(self.scales.time)}
        return facts | {"first_weights": weights}

    def elapsed(self, errors: dict[str, Tensor], window: Window) -> Tensor:
        """(graph) The time from this window to the next, in units of `Scales.time`."""
        spans = tf.cast(window.segments.counts, tf.float64) * window.segments.sizes / errors["time"]
        return tf.reduce_sum(tf.where(tf.range(spans.shape[0]) < window.next_start, spans, 0))

    @abc.abstractmethod
    def forget_state(self, errors: dict[str, Any]) -> dict[str, Any]:
        """The errors of a state that is only known to lie within its climate."""

    @abc.abstractmethod
    def posterior(self, background: Background, cycle_time: float) -> Posterior:
        """What the background holds about the weights and the model's noise."""
