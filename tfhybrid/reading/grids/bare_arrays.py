"""Arrays whose dimensions have no names, from NumPy or MATLAB."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tfhybrid.errors import warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.grids.variables import Variable


def variable_from_array(array: np.ndarray, name: str = "values") -> Variable:
    """An array in memory, copied when loaded so that the caller's is never shared."""
    return bare_variable(name, array.shape, array.dtype, array.copy)


def bare_variable(
    name: str, shape: tuple[int, ...], dtype: np.dtype, loader: Callable[[], np.ndarray]
) -> Variable:
    """An array that is yet to be loaded."""
    # Objects pass for numbers here, so that choosing them gives the message about pickles.
    kind = {"S": "U", "O": "f"}.get(dtype.kind, dtype.kind)
    return Variable(name, {f"axis_{i}": size for i, size in enumerate(shape)}, kind, loader)


def name_axes(variables: list[Variable], request: Request) -> list[Variable]:
    """Give bare arrays dimensions: time is the first axis that is as long as the times."""
    wanted = request.options.time_column
    clocks = [
        variable
        for variable in variables
        if len(variable.long_dims) <= 1
        and (names.matches(wanted, [variable.name]) if wanted else names.is_time(variable.name))
    ]
    if not clocks and not wanted and not request.options.interval:  # As MATLAB's solvers name it.
        clocks = [v for v in variables if v.name in ("tout", "tspan", "tt") and len(v.sizes) == 1]
        variables = [replace(v, name="time") if v in clocks[:1] else v for v in variables]
    clocks.sort(key=lambda variable: (names.key(variable.name) != "time", variable.name == "T"))
    length = math.prod(clocks[0].sizes.values()) if clocks else None
    tables = [variable for variable in variables if len(variable.long_dims) > 1]

    spans = [
        v.sizes.get("axis_0")
        for v in variables
        if names.key(v.name) in names.POSITION and len(v.sizes) == 1
    ]

    def dims(variable: Variable) -> list[str]:
        shape = list(variable.sizes.values())
        labels = variable.kind == "U" or names.key(variable.name) in names.SITE | names.POSITION
        if len(shape) == 1 and tables and labels and variable not in clocks:
            return ["site"]
        if length is None:
            axis = 0 if shape and not (len(shape) == 1 and request.vector_is_state) else None
        else:
            axis = shape.index(length) if length in shape else None
        if length and length > 1 and length in spans and shape.count(length) > 1:
            message = f"Time was taken to run along the first axis of {variable.name!r} that fits."
            warn(f"{message} If it does not, transpose it.")
        members = axis == 1 and len(shape) > 2
        space = len(shape) - (axis is not None) - members
        found = ["site"] if space == 1 else [f"axis_{i + 1}" for i in range(space)]
        if members:
            found.insert(0, "member")
        if axis is not None:
            found.insert(axis, "time")
        return found

    return [
        replace(variable, sizes=dict(zip(dims(variable), variable.sizes.values(), strict=True)))
        for variable in variables
    ]
