import tfhybrid  # noqa: F401  Sets the XLA options before any test imports TensorFlow.
