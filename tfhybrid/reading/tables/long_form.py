"""The sites of a long table, in which each row says which site it is for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.tables.roles import Roles
from tfhybrid.reading.tables.table import Table


def melt(table: Table, roles: Roles) -> tuple[Table, Roles]:
    """Turn several columns of values into one, beside a column that names the variable."""
    count, end = len(roles.values), len(table.names)
    kept = {roles.experiment, roles.member, roles.site, *roles.positions}
    # Columns with no further use keep their place, but no cells.
    unused = np.broadcast_to(np.nan, count * len(table.lines))
    columns = [
        np.tile(data, count) if i in kept else unused for i, data in enumerate(table.columns)
    ]
    variables = np.array([table.names[i] or str(i + 1) for i in roles.values], dtype=object)
    columns.append(np.repeat(variables, len(table.lines)))
    for group in filter(None, (roles.values, roles.stds)):
        columns.append(np.concatenate([table.numbers(i) for i in group]))
    titles = [*table.names, "variable", "value", "std"][: len(columns)]
    return (
        replace(table, names=titles, columns=columns, lines=np.tile(table.lines, count)),
        replace(roles, variable=end, values=[end + 1], stds=[end + 2] if roles.stds else []),
    )


def ranked(table: Table, column: int, empty: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's rank among the column's names in natural order; -1 for a row that says nothing."""
    codes, labels = table.labels(column)
    order = sorted(
        (i for i, x in enumerate(labels) if x), key=lambda i: names.natural_key(labels[i])
    )
    ranks = np.full(len(labels), -1)
    ranks[order] = np.arange(len(order))
    _refuse_blanks(table, column, (ranks[codes] < 0) & ~empty)
    return ranks[codes], [labels[i] for i in order]


def _merge_cases(
    ranks: np.ndarray, labels: list[str], slots: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Make "Hare" and "hare" one site, unless some time has both, as it may have X and x."""
    merged, distinct = pd.factorize(np.array([label.casefold() for label in labels], dtype=object))
    if len(distinct) == len(labels):
        return ranks, labels
    fewer = np.where(ranks < 0, -1, merged[ranks])
    start = slots * (len(labels) + 1)
    if len(np.unique(start + fewer)) < len(np.unique(start + ranks)):
        return ranks, labels
    return fewer, [labels[i] for i in np.unique(merged, return_index=True)[1]]


def _refuse_blanks(table: Table, column: int, blank: np.ndarray) -> None:
    if blank.any():
        place = table.place(int(np.argmax(blank)))
        raise InputError(f"{place} has a value but nothing in {table.title(column)}. Fill it in.")


def long_sites(
    table: Table, roles: Roles, empty: np.ndarray, slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray]]:
    """Each row's site (-1 for none), the sites' labels and their positions.

    A site is one combination of name, variable and position, so a moving sensor is many sites.
    """
    keys, texts = {}, {}
    for role, column in (("site", roles.site), ("variable", roles.variable)):
        if column is not None:
            ranks, texts[role] = _merge_cases(*ranked(table, column, empty), slots)
            keys[role] = np.where(ranks < 0, np.nan, ranks)
    for column in roles.positions:
        position = keys[names.key(table.names[column])] = table.numbers(column)
        _refuse_blanks(table, column, ~np.isfinite(position) & ~empty)
    groups = pd.DataFrame(keys).groupby(list(keys), sort=True)
    sites = groups.ngroup().fillna(-1).to_numpy(dtype=np.int64)
    distinct, first = np.unique(sites, return_index=True)
    found = {name: data[first[distinct >= 0]] for name, data in keys.items()}
    spelled = {role: [texts[role][int(i)] for i in found.pop(role)] for role in texts}
    if found and "variable" in spelled:
        found["variable"] = names.site_labels(spelled["variable"])
    labels = spelled.get("site") or (None if found else spelled["variable"])
    if labels and len(set(labels)) < len(labels) and "variable" in spelled:
        labels = [f"{v}_{s}" for v, s in zip(spelled["variable"], labels, strict=True)]
    elif not found and len(spelled) == 2 and len(texts["site"]) == 1 < len(texts["variable"]):
        labels = spelled["variable"]
    if labels is None or len(set(labels)) < len(labels):
        return sites, None, found
    return sites, names.site_labels(labels), found
