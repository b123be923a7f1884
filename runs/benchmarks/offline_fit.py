"""Offline training against plain Keras `fit` on arrays through an unrolled model.

    python runs/benchmarks/offline_fit.py

Both train TC-CNN-c on 256 pairs and validate on 64 every epoch. Times are CPU seconds and include
compilation. The plain route is timed over fewer epochs and extended to the same number.
"""

import time

import click
import numpy as np

from tfhybrid.backend import load, tf
from tfhybrid.hybrid.models import TendencyHybrid
from tfhybrid.learning.offline import Training, make_pairs, train

keras = load("keras")


class Unrolled(keras.Model):
    """The hybrid as one would first write it: Python loops, `tf.roll` and Conv1D layers."""

    def __init__(self, network):
        super().__init__(dtype="float64")
        self.network = network

    def rate(self, x):
        physical = tf.roll(x, 1, -1) * (tf.roll(x, -1, -1) - tf.roll(x, 2, -1)) - x + 8
        return physical + self.network(x[..., None])[..., 0]

    def call(self, x):
        for _ in range(6):
            k1 = self.rate(x)
            k2 = self.rate(x + 0.025 * k1)
            k3 = self.rate(x + 0.025 * k2)
            k4 = self.rate(x + 0.05 * k3)
            x = x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return x


def cpu_seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def time_plain(training, validation, epochs):
    """The time of the first epoch, and of each later one."""
    hybrid = TendencyHybrid("lorenz96", "cnn-c")
    model, marks = Unrolled(hybrid.network), [time.process_time()]
    model.compile(keras.optimizers.Adam(1e-3), "mse")
    mark = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: marks.append(time.process_time()))
    model.fit(*training[:2], 32, epochs, 0, [mark], validation_data=validation[:2])
    return marks[1] - marks[0], np.diff(marks[1:]).mean()


def time_first_call(steps, states):
    """Tracing, compiling and running a forecast and its gradient."""
    model = TendencyHybrid("lorenz96", "cnn-c", steps=steps)

    @tf.function(jit_compile=True, autograph=False)
    def gradient(states):
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(model(states) ** 2)
        return tape.gradient(loss, model.trainable_weights)

    return cpu_seconds(lambda: gradient(states)[0].numpy())


@click.command(help=__doc__)
@click.option("--epochs", default=1024, show_default=True, type=click.IntRange(1))
@click.option("--plain-epochs", default=16, show_default=True, type=click.IntRange(2))
def main(epochs, plain_epochs):
    truth = TendencyHybrid("two-scale-lorenz")
    states = truth.forecast(truth.physics.initial(np.random.default_rng(0)), 60 * 450, every=60)
    pairs = make_pairs(0.3 * np.arange(351), states[100:, :36], 0.05)[0]
    training, validation = pairs.select(slice(256)), pairs.select(slice(-64, None))

    model = TendencyHybrid("lorenz96", "cnn-c")
    fast = cpu_seconds(train, model, training, validation, Training(epochs))
    first, each = time_plain(training, validation, plain_epochs)
    plain = first + (epochs - 1) * each
    click.echo(f"train, {epochs} epochs: {fast:.1f} s")
    click.echo(f"plain fit, extended from {plain_epochs} epochs: {plain:.1f} s")
    click.echo(f"ratio: {plain / fast:.1f} (target: at least 5)")

    short, long = (time_first_call(steps, training.starts[:32]) for steps in (6, 256))
    click.echo(f"first call: {short:.2f} s at 6 steps, {long:.2f} s at 256")
    click.echo(f"ratio: {long / short:.2f} (target: at most 2)")


if __name__ == "__main__":
    main()
