"""FitzHugh-Nagumo: a neuron's voltage, and a recovery variable that no electrode can measure."""

import tensorflow as tf


class Neuron:
    variables = ("voltage", "recovery")
    dt = 0.25
    initial = (0.0, 0.5)
    spin_up = 100.0

    def tendency(self, state, current=0.5, rate=0.08):
        v, w = tf.unstack(state, axis=-1)
        return tf.stack([v - v**3 / 3 - w + current, rate * (v + 0.7 - 0.8 * w)], axis=-1)


class RealNeuron(Neuron):
    """Only for making the data. It has an ion channel that the model lacks."""

    def tendency(self, state, current=0.5, rate=0.08):
        channel = 0.5 * tf.sigmoid(4 * state[..., :1])
        return super().tendency(state, current, rate) + tf.concat([channel, 0 * channel], axis=-1)
