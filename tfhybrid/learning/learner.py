"""The Keras model that `fit` runs on during offline learning, and the data that it is fed.

Keras compiles a training step anew for every model and optimiser. A `Learner` holds a hybrid's
weights as one vector and serves every hybrid of the same structure, so that seeds, iterations and
sizes of the training set compile once.
"""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.backend import Tensor, load, tf
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.errors import warn
from tfhybrid.hybrid.equations import Equations
from tfhybrid.learning.pair_loss import PairErrors

if TYPE_CHECKING:
    import keras

    from tfhybrid.hybrid.models import Hybrid
else:
    keras = load("keras")

# Each lives as long as the shared program for the same structure and route.
_learners: weakref.WeakKeyDictionary[Compiled, dict[Any, Learner]] = weakref.WeakKeyDictionary()


class Learner(keras.Model):
    """A hybrid model with its loss and Adam."""

    steps_per_execution: int

    def __init__(self, model: Hybrid, errors: PairErrors) -> None:
        super().__init__(dtype="float64")
        self.vector = self.add_weight(shape=model.weight_vector().shape, initializer="zeros")
        self.fixed = [
            self.add_weight(shape=value.shape, initializer="zeros", trainable=False)
            for value in (errors.unit, *errors.constants)
        ]
        self.running_loss = keras.metrics.Mean(name="loss", dtype="float64")
        # Behind a function, the hybrid's own variables do not become this model's.
        self._equations = lambda constants: Equations(model, constants)
        self._route, self._fed = errors.route, (0, 0)
        self.built = True
        self.compile(keras.optimizers.Adam(), jit_compile=False)
        self.optimizer.build([self.vector])
        self.use_xla(errors.program.uses_xla and not errors.program.callbacks)

    @property
    def metrics(self) -> list[keras.Metric]:
        return [self.running_loss]

    def use_xla(self, wanted: bool) -> None:
        """Compile the step here and not through Keras, so that it outlives a call of `fit`."""
        self.uses_xla = wanted
        self._step = tf.function(self._update, jit_compile=wanted, autograph=False)

    def train_step(self, data: Any) -> dict[str, Tensor]:
        return {"loss": self._step(*data)}

    def _update(self, batch: Any, present: Tensor) -> Tensor:
        unit, *constants = (tf.convert_to_tensor(variable.value) for variable in self.fixed)
        count, weights = tf.reduce_sum(present), tf.convert_to_tensor(self.vector.value)
        loss, gradient = self._route.loss_and_gradient(
            self._equations(tuple(constants)), weights, batch, unit, present / count
        )
        self.optimizer.apply([gradient], [self.vector])
        self.running_loss.update_state(loss, count)
        return self.running_loss.result()

    def optimiser_vector(self) -> np.ndarray:
        """The optimiser's variables as one vector."""
        return np.concatenate([np.ravel(v.numpy()) for v in self.optimizer.variables], dtype=float)

    def restore(self, weights: np.ndarray, optimiser: np.ndarray, learning_rate: float) -> None:
        """Go back to a point of the training."""
        self.vector.assign(weights)
        variables = self.optimizer.variables
        ends = np.cumsum([np.prod(v.shape, dtype=int) for v in variables])
        for variable, values in zip(variables, np.split(optimiser, ends[:-1]), strict=True):
            variable.assign(values.reshape(variable.shape).astype(variable.dtype))
        self.optimizer.learning_rate = learning_rate

    def run_epochs(
        self, errors: PairErrors, epochs: range, batch_size: int, seed: int, callback: Any
    ) -> None:
        """`fit`, coming back to Python once an epoch."""
        data, batches = _shuffled_batches(errors, epochs, batch_size, seed)
        size = min(batch_size, errors.count)
        # Keras would answer a second batch size with a function for any size, which XLA cannot run.
        if (batches, size) != self._fed:
            self.steps_per_execution, self._fed = batches, (batches, size)
            self.make_train_function(force=True)
        self.fit(
            data,
            initial_epoch=epochs.start,
            epochs=epochs.stop,
            steps_per_epoch=batches,
            callbacks=[callback],
            shuffle=False,
            verbose=0,
        )

    def give_up_xla(self) -> None:
        """Carry on with a plain `tf.function`."""
        self.use_xla(False)
        self.make_train_function(force=True)
        warn("XLA cannot compile this model's gradient. It trains without, many times slower.")


def shared_learner(model: Hybrid, errors: PairErrors) -> Learner:
    """The learner for this structure of model, given this model's constants."""
    fixed = (errors.unit, *errors.constants)
    by_shapes = _learners.setdefault(errors.program, {})
    shapes = tuple(tuple(value.shape) for value in fixed)
    if shapes not in by_shapes:
        by_shapes[shapes] = Learner(model, errors)
    for variable, value in zip(by_shapes[shapes].fixed, fixed, strict=True):
        variable.assign(value)
    return by_shapes[shapes]


def _shuffled_batches(errors: PairErrors, epochs: range, size: int, seed: int) -> tuple[Any, int]:
    """The batches of all epochs, and how many there are in one.

    An epoch's order depends on the seed and its number alone, so a resumed run repeats it. The
    last batch is filled up with pairs of no weight, since another shape would compile again.
    """
    count = errors.count
    size = min(size, count)
    batches = -(-count // size)
    slots = np.arange(batches * size).reshape(batches, size)
    everything = tf.nest.map_structure(tf.constant, errors.batch)

    def one_epoch(epoch: Tensor) -> Any:
        key = tf.stack([tf.constant(seed % 2**63, tf.int64), epoch])
        order = tf.argsort(tf.random.stateless_uniform([count], key, dtype=tf.float64))
        rows = tf.gather(order, slots % count)
        chosen = tf.nest.map_structure(lambda part: tf.gather(part, rows), everything)
        return tf.data.Dataset.from_tensor_slices((chosen, (slots < count).astype(float)))

    options = tf.data.Options()
    options.autotune.enabled = False  # Its thread has nothing to tune, and is slow to stop.
    numbers = tf.data.Dataset.range(epochs.start, epochs.stop).with_options(options)
    return numbers.flat_map(tf.autograph.experimental.do_not_convert(one_epoch)), batches
