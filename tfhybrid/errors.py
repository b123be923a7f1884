"""The two ways a call can fail, and the warning for results that deserve doubt.

Below `problem`, nothing knows a flag. A message names a keyword, as in `dt=` or `network='mlp'`,
which the command line shows as its flag. The user's own text goes in quotes, and stays as it is.
"""

import contextlib
import os
import re
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


class InputError(ValueError):
    """A file, a setting or a model cannot be used. The command line exits with status 2."""


class ComputationError(RuntimeError):
    """The input was sound but the computation failed. The command line exits with status 1.

    Attributes:
        run: From `learn`, `assimilate` and `resume`, the `Run` with what was computed.
    """

    run: Any = None


class HybridWarning(UserWarning):
    """The work goes on, but the user should know something about it."""


def warn(message: str) -> None:
    """Give a `HybridWarning`, which points at the user's own call however deep it arose."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    outermost = max(depth for depth, file in enumerate(files) if file.startswith(_PACKAGE))
    warnings.warn(message, HybridWarning, stacklevel=outermost + 2)


@contextlib.contextmanager
def blame_user_code(name: str) -> Iterator[None]:
    """Turn an exception in the user's code into an `InputError` that shows their own line."""
    try:
        yield
    except (InputError, ComputationError):
        raise
    except Exception as error:
        reason = " ".join(str(error).strip().splitlines()[:1])
        advice = next((text for sign, text in _ADVICE.items() if sign in str(error)), "")
        raise InputError(
            f"{name} failed{users_place(error) or ':'}\n{type(error).__name__}: {reason}{advice}"
        ) from error


_OTHER_PACKAGE = r"site-packages.(?!tfhybrid|tensorflow|keras|numpy|scipy|pandas|h5py)"
_PRECISION = "\nStates are float64: make constants with tf.constant(..., x.dtype)."
_ADVICE = {
    "numpy array": "\nWrite this function all in TensorFlow (tf.sin, tf.stack), or all in NumPy.",
    "Python `bool`": "\nUse tf.where in place of `if` on the state or on an estimated parameter.",
    "float32 tensor": _PRECISION,
    "type float32": _PRECISION,
    "double tensor": _PRECISION,
}


def users_place(error: BaseException | None = None) -> str:
    """The user's file, line number and line: where `error` arose, or else the one running now."""
    if isinstance(error, SyntaxError) and error.filename:
        return f" at {error.filename}, line {error.lineno}:\n    {(error.text or '').strip()}"
    frames = traceback.extract_tb(error.__traceback__) if error else traceback.extract_stack()
    libraries = (_PACKAGE, sysconfig.get_path("stdlib"), "<frozen")
    own = [
        f
        for f in frames
        if not f.filename.startswith(libraries) and "site-packages" not in f.filename
    ]
    # A model may be an installed package's.
    installed = [f for f in frames if re.search(_OTHER_PACKAGE, f.filename)]
    for frame in (own or installed)[-1:]:
        return f" at {frame.filename}, line {frame.lineno}:\n    {frame.line}"
    return ""
