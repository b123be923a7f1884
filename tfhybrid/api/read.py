"""`read` and `inspect`: a file as the other commands understand it. Neither loads TensorFlow."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.keywords import checks_keywords
from tfhybrid.reading.common.calendars import user_times
from tfhybrid.reading.common.options import Note, ReadOptions, Request
from tfhybrid.reading.read import read_request
from tfhybrid.series import Series
from tfhybrid.settings import ReadingSettings, Settings, flag

if TYPE_CHECKING:
    import xarray as xr


class Inspection(NamedTuple):
    """The role of each column, with what was read or else the reason why nothing was."""

    columns: list[Note]
    series: Series | None
    fault: InputError | None


@checks_keywords
def read(source: Any, **flags: Any) -> xr.DataArray:
    """Read observations as `learn` would.

    Args:
        source: A path, a pattern, or an xarray, pandas or NumPy object; or a list or a dictionary
            of these.
        flags: How to read, as for `learn`. Dates need no `time_unit` here.

    Returns:
        The values [time, site] at the user's own times, with NaN where there is none. A field
        keeps its dimensions in place of `site`, and an ensemble has `member` first. Experiments
        follow each other along `time`. Their labels, doses, error deviations and positions are
        the coordinates `experiment`, `dose_NAME`, `std` and `x`, `y` and so on.

    Raises:
        InputError: The data is faulty, or can be read in more than one way.
    """
    import xarray as xr

    series = read_request(source, _request(flags))
    dims = ("member", "time", *series.dims)
    coords: dict[str, Any] = {"time": user_times(series, series.labels), **series.coords}
    coords |= {name: (dims[-1], x) for name, x in series.positions.items() if name not in dims}
    coords |= {f"dose_{name}": ("time", amounts) for name, amounts in series.doses.items()}
    if series.experiments is not None:
        coords["experiment"] = ("time", series.experiments)
    if series.std is not None:
        coords["std"] = (dims, series.std)
    about = {"units": series.units} if series.units else {}
    data = xr.DataArray(np.array(series.values), coords, dims, "observations", about)
    return data if len(data) > 1 else data.squeeze("member")


@checks_keywords
def inspect(source: Any, **flags: Any) -> Inspection:
    """Say how a file is understood: each column's role, and why. Arguments are as for `read`.

    A file that cannot be read gives its `fault`, beside the roles that were settled by then.
    """
    request, series, fault = _request(flags), None, None
    try:
        series = read_request(source, request)
    except InputError as error:
        fault = error
    return Inspection(list(request.notes.values()), series, fault)


def _request(flags: dict[str, Any]) -> Request:
    settings = Settings.of(flags)
    if others := [name for name in flags if name not in ReadingSettings.names()]:
        raise InputError(f"{flag(others[0])} says nothing of how to read a file. Drop it.")
    options = ReadOptions(**vars(settings.only(ReadingSettings)))
    return Request(options, ("observations",), experiments=True, showing=True)
