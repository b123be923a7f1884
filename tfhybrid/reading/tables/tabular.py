"""From a wide or a long table to a series."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.fills import blank_fills
from tfhybrid.reading.common.limits import check_pivot
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.common.values import place_rows
from tfhybrid.reading.tables.asides import beside_dates
from tfhybrid.reading.tables.crosswise import times_down
from tfhybrid.reading.tables.doses import take_doses
from tfhybrid.reading.tables.experiments import (
    experiment_option,
    find_experiments,
    question_restart,
)
from tfhybrid.reading.tables.long_form import long_sites, melt, ranked
from tfhybrid.reading.tables.roles import Roles, assign_roles
from tfhybrid.reading.tables.table import Table
from tfhybrid.reading.tables.time_column import find_times
from tfhybrid.reading.tables.times import counted_stamps, order_times, stated_unit
from tfhybrid.series import Series


def series_from_table(table: Table, request: Request) -> Series:
    """Read a table of either layout."""
    if not len(table.lines) or not table.columns:
        raise InputError("it holds no values.")
    table, request = times_down(table, request)
    table, doses, taken = take_doses(table, request)
    if table.has_header:
        table = _rename(table, request)
    if len(table.columns) == 1 and request.vector_is_state and _is_bare_vector(table, request):
        state = table.numbers(0)
        table = Table([""] * len(state), list(state[:, None]), table.lines[:1], table.line_word)
        stamps, stated = None, ""
    else:
        stamps, clocks = find_times(table, request)
        stated = stated_unit(table.names[clocks[0]]) if clocks else ""
        taken.update(clocks)
    if stamps is not None and stamps.dtype.kind == "M":
        taken |= beside_dates(table, taken, stamps, request)
    if not table.has_header and request.options.column:
        table = _rename(
            replace(table, names=[str(i + 1) for i in range(len(table.names))]), request
        )
    experiment = find_experiments(table, taken, request)
    moments = stamps
    if experiment is not None:
        taken.add(experiment)
        request.note(table.title(experiment), "experiment", "each of its labels is one trajectory")
        moments = _moments(table.labels(experiment)[0], stamps)
    roles = assign_roles(table, taken, moments, request)
    roles.experiment = experiment
    request.sort_notes([table.title(i) for i in range(len(table.names))])
    if stamps is None:
        stamps = _times_by_count(table, roles, request)
    if roles.is_long and len(roles.values) > 1:
        stamps = np.tile(stamps, len(roles.values))
        doses = {name: np.pad(x, (0, len(stamps) - len(x))) for name, x in doses.items()}
        table, roles = melt(table, roles)
    return _assemble(table, roles, stamps, stated, doses, request)


def _rename(table: Table, request: Request) -> Table:
    pairs = names.renamed(table.names, request.options.column)
    titles, columns = [name for _, name in pairs], [table.columns[i] for i, _ in pairs]
    return replace(table, names=titles, columns=columns)


def _moments(experiments: np.ndarray, stamps: np.ndarray | None) -> np.ndarray:
    """A number for each row, equal only at the same time of the same experiment."""
    if stamps is None:
        return np.arange(len(experiments))
    codes = pd.factorize(stamps)[0]
    return np.where(codes < 0, np.nan, experiments * len(codes) + codes)


def _assemble(
    table: Table,
    roles: Roles,
    stamps: np.ndarray,
    stated: str,
    doses: dict[str, np.ndarray],
    request: Request,
) -> Series:
    """Put each row's values at its member, time and site."""
    values = _stack(table, roles.values, request)
    # Rows with no value need no time or site. One with a time still counts, as a gap.
    empty = np.isnan(values).all(axis=1)
    idle = empty & ~np.any([amounts != 0 for amounts in doses.values()], axis=0)
    keep = ~pd.isna(stamps)
    if (~keep & ~idle).any():
        place = table.place(int(np.argmax(~keep & ~idle)))
        raise InputError(f"{place} has values but no time. Give it one, or remove it.")
    if roles.experiment is not None:
        ranks, experiments = ranked(table, roles.experiment, idle)
        keep &= ranks >= 0
    if not keep.all():
        table, stamps, values, empty = table.rows(keep), stamps[keep], values[keep], empty[keep]
    if not len(stamps) or (roles.is_long and empty.all()):
        raise InputError("it holds no values: every one is missing.")
    times = order_times(stamps, request, stated)
    if roles.experiment is not None:
        times = times.within(ranks[keep], experiments)
    elif not roles.is_long and roles.member is None:
        question_restart(table, stamps, values)
    members, member_count = np.zeros(len(stamps), dtype=int), 1
    if roles.member is not None:
        members, member_labels = ranked(table, roles.member, empty)
        member_count = len(member_labels)
    std = _stack(table, roles.stds, request) if roles.stds else None
    slots = members * len(times.times) + times.index
    rows = np.arange(len(stamps))
    if roles.is_long:
        sites, labels, positions = long_sites(table, roles, empty, slots)
        site_count = int(sites.max()) + 1
        rows = np.flatnonzero((sites >= 0) & (members >= 0))
        slots = slots * site_count + sites
        advice = "Remove one, or check `site_column=` and `time_column=`"
    else:
        labels, positions, site_count = None, {}, len(roles.values)
        if table.has_header:
            labels = names.site_labels([table.names[i] for i in roles.values])
        rows = np.flatnonzero(members >= 0)
        advice = "Remove one. If each row is for one site, give `site_column=` and `variable=`"
    shape = (member_count, len(times.times), site_count)
    check_pivot(len(rows) * values.shape[1], *shape)

    def conflict(i: int, j: int) -> str:
        same = "time and site" if roles.is_long else "time"
        both = f"{table.place(rows[i])} and {table.place(rows[j])}"
        remedy = (
            f"{advice}. If the time is in several columns, list them in `time_column=`. If the "
            f"rows are of different experiments, give {experiment_option(table, stamps)}"
        )
        if times.experiments is not None:
            same += f" in experiment {str(times.experiments[times.index[rows[i]]])!r}"
            remedy = "Remove one, or average them"
        return f"{both} have the same {same} but different values. {remedy}."

    def arrange(data: np.ndarray) -> np.ndarray:
        kept = data if len(rows) == len(data) else data[rows]
        size = int(np.prod(shape)) // data.shape[1]
        return place_rows(slots[rows], size, kept, conflict).reshape(shape)

    series = Series(
        times=times.times,
        labels=times.labels,
        values=arrange(values),
        dims=("site",),
        coords={"site": np.arange(site_count) if labels is None else labels},
        labelled=frozenset() if labels is None else frozenset({"site"}),
        std=None if std is None else arrange(np.where(np.isnan(values), np.nan, std)),
        positions=positions,
        experiments=times.experiments,
        time_unit=times.unit,
        calendar=request.calendar,
        is_long=roles.is_long,
        doses={name: np.bincount(times.index, x[keep]) for name, x in doses.items()},
    )
    return _order_numbers(series) if not roles.is_long else series


def _is_bare_vector(table: Table, request: Request) -> bool:
    name = table.names[0]
    return not (names.is_time(name) or (name and names.matches(name, request.names)))


def _stack(table: Table, columns: list[int], request: Request) -> np.ndarray:
    values = np.stack([table.numbers(i) for i in columns], axis=1)
    return blank_fills(values, request.options.fills)


def _times_by_count(table: Table, roles: Roles, request: Request) -> np.ndarray:
    """With no times, the n-th row of each site and member is at the n-th time."""
    keys = [
        i for i in (roles.member, roles.site, roles.variable, *roles.positions) if i is not None
    ]
    sites, keys = keys, keys + ([] if roles.experiment is None else [roles.experiment])
    if not keys:
        return counted_stamps(len(table.lines), request)
    groups = pd.DataFrame({i: table.labels(i)[0] for i in keys}).groupby(keys)
    counts = groups.cumcount().to_numpy()
    stamps = counted_stamps(counts.max() + 1, request)
    if sites and groups.size().nunique() > 1:
        raise InputError("it has no times, and some sites have more rows than others. Add times.")
    return stamps[counts]


def _order_numbers(series: Series) -> Series:
    """Columns called 0, 1, 10, 2 go in numeric order, as x0, x1, x10, x2 do."""
    labels = series.coords["site"]
    in_order = labels.dtype.kind != "i" or (np.diff(labels) >= 0).all()
    return series if in_order else series.take(np.argsort(labels))
