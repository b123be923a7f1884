"""Tables that hold several experiments, each a trajectory with its own times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables.table import Table, spell

_SHORTEST_RUN = 3  # Shuffled rows make shorter ones.


def find_experiments(table: Table, taken: set[int], request: Request) -> int | None:
    """The column that labels each row's experiment, if there is one."""
    if (wanted := request.options.experiment_column) is not None:
        return names.find(wanted, table.names, "--experiment-column", by_number=True)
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
                "--experiment-column."
            )
    return next(iter(several or found), None)


def _labels_trajectories(table: Table, column: int, taken: set[int], request: Request) -> bool:
    """Whether a column's labels stand for experiments, and not for rows or sites."""
    codes, labels = table.labels(column)
    if len(labels) == len(codes) and not request.options.dose:
        return False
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


def refuse_restart(table: Table, stamps: np.ndarray, values: np.ndarray) -> None:
    """Refuse runs of rows that cover one period at different times, which sorting would mix."""
    starts = np.flatnonzero(stamps[1:] < stamps[:-1]) + 1
    if not len(starts) or np.diff([0, *starts, len(stamps)]).min() < _SHORTEST_RUN:
        return
    first, second = np.split(np.arange(len(stamps)), starts)[:2]
    low, high = stamps[first[[0, -1]]]
    inside = stamps[second][(stamps[second] > low) & (stamps[second] < high)]
    shared = (~np.isnan(values[first])).any(axis=0) & (~np.isnan(values[second])).any(axis=0)
    if np.isin(inside, stamps[first]).all() or not shared.any():
        return
    if (spelled := [spell(stamp) for stamp in stamps]) != sorted(spelled):  # Not 1, 10, 11, 2.
        raise InputError(
            f"the time starts again at {table.place(starts[0])}. If these are several experiments, "
            "label them in a column and give --experiment-column. If they are one series, sort "
            "the rows by time."
        )
