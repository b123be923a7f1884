"""Which variables of a netCDF or .npz file hold its times and its values."""

from __future__ import annotations

import re

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.grids.variables import Variable

_SPACE = names.SITE | names.VARIABLE | names.POSITION


def named(variables: list[Variable], wanted: str, option: str) -> Variable:
    """The variable that an option names."""
    return variables[names.find(wanted, [variable.name for variable in variables], option)]


def find_clock(variables: list[Variable], request: Request) -> Variable | None:
    """The variable that holds the times, if there is one."""
    wanted = request.options.time_column
    if wanted is not None:
        if not names.matches(wanted, [variable.name for variable in variables]) and any(
            wanted in variable.sizes for variable in variables
        ):
            return None  # It names a dimension that has no variable.
        clock = named(variables, wanted, "`time_column=`")
        if len(clock.long_dims) > 1:
            raise InputError(f"`time_column={wanted!r}` has several dimensions; times need one.")
        return clock
    values = request.model_columns([variable.name for variable in variables])
    vectors = [
        variable
        for i, variable in enumerate(variables)
        if len(variable.long_dims) <= 1 and (i not in values or variable.is_dates)
    ]
    if any(variable.long_dims and variable.is_dates for variable in vectors):
        vectors = [variable for variable in vectors if variable.long_dims]
    # A single date beside a vector of times is only when the run started.
    for group in ([v for v in vectors if v.long_dims or names.key(v.name) == "time"], vectors):
        for test in (
            lambda v: names.key(v.name) == "time",
            lambda v: v.text("axis") == "T" or v.text("standard_name") == "time",
            lambda v: v.is_dates,
            lambda v: names.is_time(v.name) and v.name in v.sizes,
            lambda v: names.is_time(v.name) and v.name != "T",
        ):
            found = [variable for variable in group if test(variable)]
            if len(found) > 1:
                choices = names.listing(variable.name for variable in found)
                raise InputError(
                    f"the times could be any of {choices}. Choose with `time_column=`."
                )
            if found:
                return found[0]
    return None


def data_variables(variables: list[Variable], clock: Variable | None) -> list[Variable]:
    """The numeric variables that are neither coordinates nor about another variable."""
    helpers = {
        name
        for variable in variables
        for attribute in ("coordinates", "bounds", "ancillary_variables")
        for name in variable.text(attribute).split()
    }
    return [
        variable
        for variable in variables
        if variable.is_numeric
        and variable.sizes
        and variable is not clock
        and not variable.is_dates
        and not (clock and names.is_time(variable.name) and names.key(variable.name) != "t")
        and variable.name not in helpers
        and not variable.name.endswith(("_bnds", "_bounds"))
        and variable.name not in variable.sizes
        and not variable.attrs.get("is_coordinate")
        and not any(names.is_std_of(variable.name, other.name) for other in variables[:200])
    ]


def is_flag(variable: Variable) -> bool:
    """Whether a variable holds codes about others, by the CF conventions or by its name."""
    by_name = variable.kind in "iu" and re.fullmatch(names.FLAG, names.key(variable.name))
    return bool(by_name) or "flag_meanings" in variable.attrs


def choose_values(
    variables: list[Variable], clock: Variable | None, request: Request
) -> tuple[list[Variable], bool]:
    """The variables to read, and whether an option or a hint singled them out."""
    options = request.options
    titles = [variable.name for variable in variables]
    if options.variable is not None:
        return [variables[i] for i in names.find_all(options.variable, titles, "`variable=`")], True
    for name in () if options.column else request.prefer:
        if found := names.matches(name, titles):
            return [variables[found[0]]], True
    data = data_variables(variables, clock)
    own = [variables[i] for i in sorted(request.model_columns(titles))]
    data += [v for v in own if v.is_numeric and v.name not in v.sizes and v not in (clock, *data)]
    if options.std_variable is not None:
        data = [
            v for v in data if v is not named(variables, options.std_variable, "`std_variable=`")
        ]
    dims = [dim for variable in data for dim in variable.sizes]
    along = clock.long_dims if clock else [dim for dim in dims if names.is_time(dim)][:1]
    timed = [variable for variable in data if set(along) <= set(variable.sizes)]
    if clock and data and not timed:
        raise InputError(
            f"none of {names.listing(v.name for v in data)} runs along the times in "
            f"{clock.name!r}. Check their lengths, or give `time_column=`."
        )
    titles = [variable.name for variable in timed]
    hinted = [timed[i] for name in request.names for i in names.matches(name, titles)[:1]]
    hinted = list(dict.fromkeys(hinted))
    if hinted and not any(names.key(title) in names.VALUE for title in titles):
        return hinted, True
    if not timed:
        raise InputError("it holds no variable with numbers to read. Name one with `variable=`.")
    timed = [variable for variable in timed if not is_flag(variable)] or timed
    if len({variable.long_dims for variable in timed}) == 1 and len(timed[0].long_dims) <= 1:
        return timed, False
    # Fields called x and y are positions only beside values that are named as such.
    valued = any(names.key(title) in names.VALUE for title in titles)
    places = _SPACE if valued else _SPACE - {"x", "y", "z"}
    widest = max(len(variable.long_dims) for variable in timed)
    timed = [
        v
        for v in timed
        if names.key(v.name) not in (places if len(v.long_dims) == widest else _SPACE)
    ] or timed
    if len(timed) > 1:
        choices = names.listing(variable.name for variable in timed)
        raise InputError(f"the values could be any of {choices}. Choose with `variable=`.")
    return timed, True


def find_time_dim(values: Variable, clock: Variable | None, request: Request) -> str | None:
    """The dimension of `values` along which time runs; None if they are at a single time."""
    if clock is not None:
        if not clock.long_dims:
            return next((dim for dim in clock.sizes if dim in values.sizes), None)
        if clock.long_dims[0] not in values.sizes:
            raise InputError(
                f"{values.name!r} does not run along the times in {clock.name!r}. Check "
                "`variable=` and `time_column=`."
            )
        return clock.long_dims[0]
    if request.options.time_column in values.sizes:
        return request.options.time_column
    if timely := [dim for dim in values.sizes if names.is_time(dim)]:
        return timely[0]
    others = [dim for dim in values.long_dims if names.key(dim) not in _SPACE | names.MEMBER]
    if not others or (len(values.long_dims) == 1 and request.vector_is_state):
        return None
    return others[0]
