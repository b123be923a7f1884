"""The two ways a call can fail, and the warning for results that deserve doubt."""


class InputError(ValueError):
    """A file, a setting or a model cannot be used. The command line exits with status 2."""


class ComputationError(RuntimeError):
    """The input was sound but the computation failed. The command line exits with status 1."""


class HybridWarning(UserWarning):
    """The work goes on, but the user should know something about it."""
