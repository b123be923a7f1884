"""Variables with a dimension along which experiments run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.grids.choosing import find_clock
from tfhybrid.reading.grids.variables import Variable
from tfhybrid.reading.tables.table import spell


def experiment_dim(variables: list[Variable], request: Request) -> str | None:
    """The dimension of the experiments, if there is one."""
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    dims, titles = list(sizes), [variable.name for variable in variables]
    if any({"instance_dimension", "sample_dimension"} & set(v.attrs) for v in variables):
        return None  # A ragged array, which is read as a table.
    if (wanted := request.options.experiment_column) is not None:
        if found := names.matches(wanted, dims):
            return dims[found[0]]
        label = variables[names.find(wanted, titles, "`experiment_column=`")]
        clock = find_clock(variables, request)
        along_records = clock is not None and clock.long_dims == label.long_dims
        return None if along_records else next(iter(label.sizes), None)
    # Beside values that the model does not name, `id` numbers the sites.
    named = request.experiments and request.model_columns(titles)
    usual = names.EXPERIMENT - (set() if named else {"id"})
    found_dims = (dim for dim in dims if names.key(dim) in usual)
    return next((dim for dim in found_dims if sizes[dim] > 1 or request.experiments), None)


def split_experiments(
    variables: list[Variable], dim: str, request: Request
) -> Iterator[tuple[str, list[Variable]]]:
    """Each experiment's label and variables. Its covariates are repeated in time."""
    size = next(variable.sizes[dim] for variable in variables if dim in variable.sizes)
    along = [variable for variable in variables if tuple(variable.sizes) == (dim,)]
    wanted = names.key(request.options.experiment_column or dim)
    naming = [v for v in along if names.key(v.name) == wanted] or [
        v for v in along if v.name == dim or "cf_role" in v.attrs or v.kind == "U"
    ]
    labels = [spell(label) for label in (naming[0].load() if naming else range(size))]
    if len(set(labels)) < size or not size:
        raise InputError(f"give each {dim} a label of its own. It has {names.listing(labels)}.")
    request.note(f"dimension {dim!r}", "experiment", "each of its labels is one trajectory")
    kept = [
        replace(v, loader=cache(v.loader))
        for v in variables
        if v.name != dim and v not in naming[:1]
    ]

    def take(variable: Variable, index: int, shape: tuple[int, ...]) -> np.ndarray:
        data = variable.loader().take(index, list(variable.sizes).index(dim))
        return np.broadcast_to(data, shape)

    def part(variable: Variable, index: int, covariate: dict[str, int]) -> Variable:
        if dim not in variable.sizes:
            return variable
        sizes = {d: n for d, n in variable.sizes.items() if d != dim}
        sizes = sizes or (covariate if variable.is_numeric and not variable.is_dates else {})
        attrs = {k: v for k, v in variable.attrs.items() if k != "coordinates"}
        loader = partial(take, variable, index, tuple(sizes.values()))
        return replace(variable, sizes=sizes, loader=loader, attrs=attrs)

    first = [part(variable, 0, {}) for variable in kept]
    clock = find_clock(first, request) or max(first, key=lambda v: len(v.sizes), default=None)
    times = dict(list(clock.sizes.items())[:1]) if clock else {}
    for index, label in enumerate(labels):
        yield label, [part(variable, index, times) for variable in kept]
