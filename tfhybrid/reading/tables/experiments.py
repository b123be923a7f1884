"""Tables that hold several experiments, each a trajectory with its own times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables.date_parts import listed
from tfhybrid.reading.tables.table import Table, spell

_SHORTEST_RUN = 3  # Shuffled rows make shorter ones.


def find_experiments(table: Table, taken: set[int], request: Request) -> int | None:
    """The column that labels each row's experiment, if there is one."""
    if (wanted := request.options.experiment_column) is not None:
        return names.find(wanted, table.names, "`experiment_column=`", by_number=True)
    keys = [names.key(name) for name in table.names]
    found = [i for i, key in enumerate(keys) if key in names.EXPERIMENT and i not in taken]
    spoken_for = request.spoken_for(table.names) if found else set()
    found = [
        i
        for i in found
        if i not in spoken_for
        and not table.is_measured(i)
        and _labels_trajectories(table, i, taken, request)
    ]
    several = [i for i in found if len(table.labels(i)[1]) > 1]
    if len(several) > 1:
        codes = pd.DataFrame({i: table.labels(i)[0] for i in several})
        if len(codes.drop_duplicates()) > codes.nunique().min():
            choices = names.listing(table.names[i] for i in several)
            raise InputError(
                f"the experiments could be labelled by any of {choices}. Choose with "
                "`experiment_column=`."
            )
    return next(iter(several or found), None)


def _labels_trajectories(table: Table, column: int, taken: set[int], request: Request) -> bool:
    """Whether a column's labels stand for experiments, and not for rows or sites."""
    codes, labels = table.labels(column)
    if len(labels) == len(codes) and not request.options.dose:
        return request.experiments and not request.need_times  # A table of covariates.
    keys = [names.key(name) for name in table.names]
    if keys[column] != "id" or request.options.dose or {"dv", "amt"} & set(keys):
        return True
    if len(labels) == 1:
        return False
    rest = [i for i in range(len(keys)) if i not in taken and i != column]
    if sites := [i for i in rest if keys[i] in names.SITE or keys[i] in ("lon", "longitude")]:
        return len(set(zip(codes, table.labels(sites[0])[0], strict=True))) > len(labels)
    if request.experiments and request.model_columns(table.names):
        return True
    values = [i for i in rest if keys[i] not in names.STD and not table.is_words(i)]
    is_site = any(keys[i] in names.VALUE for i in rest) or (
        table.is_words(column) and len(values) == 1
    )
    return not is_site or any(keys[i] in names.VARIABLE for i in rest)


def experiment_option(table: Table, stamps: np.ndarray) -> str:
    """The option for experiments, with a column whose labels would tell equal times apart."""
    for i in range(min(len(table.names), 20)):
        codes, labels = table.labels(i)
        distinct = not pd.DataFrame({"label": codes, "time": stamps}).duplicated().any()
        if distinct and 1 < len(labels) <= len(codes) / 2 and not names.is_time(table.names[i]):
            return f"`experiment_column={listed(table, [i])!r}`"
    return "`experiment_column=`"


def question_restart(table: Table, stamps: np.ndarray, values: np.ndarray) -> None:
    """Refuse runs of rows that sorting would mix through each other, and warn if it moves a few."""
    starts = np.flatnonzero(stamps[1:] < stamps[:-1]) + 1
    lengths = np.diff([0, *starts, len(stamps)])
    is_shuffled = lengths.mean() < _SHORTEST_RUN and lengths.min() < 2
    if not len(starts) or len(stamps) < 2 * _SHORTEST_RUN or is_shuffled:
        return
    runs = np.repeat(np.arange(len(lengths)), lengths)
    distinct, first = np.unique(stamps, return_index=True)
    turns = np.count_nonzero(np.diff(runs[first]))  # From run to run, in the order of time.
    given = np.logical_or.reduceat(~np.isnan(values), [0, *starts])
    if turns < len(lengths) or given.sum(axis=0).max() < 2:
        return  # Periods out of order, or a run for each site.
    if (spelled := [spell(stamp) for stamp in stamps]) == sorted(spelled):  # As 1, 10, 11, 2.
        return
    message = (
        f"the time starts again at {table.place(starts[0])}. If these are several experiments, "
        f"label them in a column and give {experiment_option(table, stamps)}."
    )
    # A stray row makes three turns.
    if (
        turns > max(min(3 * len(starts), 0.75 * len(distinct)), len(distinct) / 4)
        and lengths.mean() >= _SHORTEST_RUN
    ):
        raise InputError(f"{message} If they are one series, sort the rows by time.")
    warn(f"The rows were sorted, since {message}")
