"""What each column of a table is for, once the times are known."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables.asides import set_aside
from tfhybrid.reading.tables.table import Table


@dataclass
class Roles:
    """Column positions. `stds` has one for each of `values`, or none at all."""

    values: list[int] = field(default_factory=list)
    stds: list[int] = field(default_factory=list)
    experiment: int | None = None
    member: int | None = None
    site: int | None = None
    variable: int | None = None
    positions: list[int] = field(default_factory=list)

    @property
    def is_long(self) -> bool:
        """Whether each row says which site it is for."""
        return self.site is not None or self.variable is not None or bool(self.positions)


def assign_roles(
    table: Table, taken: set[int], stamps: np.ndarray | None, request: Request
) -> Roles:
    """Tell a wide table from a long one, and find its values."""
    options = request.options
    free = set_aside(table, _usable_columns(table, taken, request), request)
    model = {names.key(name) for name in request.names}
    keys = [names.key(name) for name in table.names]
    repeats = stamps is not None and not pd.Index(stamps).dropna().is_unique

    def take(wanted: str | None, option: str, usual: frozenset[str]) -> int | None:
        if wanted is not None:
            column = names.find(wanted, table.names, option, by_number=True)
        else:
            found = (i for i in free if keys[i] in usual - model)
            column = next((i for i in found if repeats or not table.is_measured(i)), -1)
        if column in free:
            free.remove(column)
        return None if column < 0 else column

    roles = Roles()
    roles.member = take(None, "", names.MEMBER)
    roles.site = take(options.site_column, "`site_column=`", names.SITE)
    roles.variable = take(None, "", names.VARIABLE)
    std = take(options.std_variable, "`std_variable=`", frozenset())
    chosen = []
    if options.variable is not None:
        chosen = names.find_all(options.variable, table.names, "`variable=`", by_number=True)
        if set(chosen) & taken:
            raise InputError(f"`variable={options.variable!r}` names the times, not the values.")
        renamed = (i for name in options.column for i in names.matches(name, table.names))
        chosen += [i for i in renamed if i not in chosen]
    value = chosen or [i for i in free if keys[i] in names.VALUE - model][:1]

    words = [i for i in free if i not in chosen and table.is_words(i)]
    numeric = [i for i in free if i not in words]
    unknown = [i for i in numeric if keys[i] not in model]
    # The model's own columns show that a table with no times is wide.
    if not roles.is_long and (repeats or (stamps is None and not options.column)):
        if words and (value or len(numeric) == 1 or (repeats and len(words) == 1)):
            roles.site = words.pop(0)
        elif value and len(ids := _whole_numbers(table, unknown, value)) == 1:
            roles.site = ids[0]
            numeric.remove(ids[0])
    points = [i for i in numeric if keys[i] in names.POSITION and i not in value]
    placed = roles.is_long or (
        repeats and roles.member is None and _is_scattered(table, points, stamps)
    )
    if value and (placed or keys[value[0]] in names.VALUE):
        roles.positions = points
    elif placed and not value and len(points) < len(numeric):
        roles.positions = [i for i in points if keys[i] not in model]
    numeric = [i for i in numeric if i not in roles.positions and i not in chosen]
    if std is None and (roles.is_long or (len(value) == 1 and keys[value[0]] in names.VALUE)):
        std = next((i for i in numeric if keys[i] in names.STD - model), None)
        if std is not None and numeric == [std] and not chosen:  # It is all there is to read.
            std = None
    elif std is None and len(numeric) > 1:  # Among sites, sigma and error may be sites too.
        std = next((i for i in numeric if keys[i] in {"std", "obs_std"} - model), None)
    pairs = _paired_stds(table, chosen + numeric).items()
    paired = {i: j for i, j in pairs if keys[j] not in model}
    errors = {std, *paired.values()}
    numeric = [i for i in numeric if i not in errors]
    if roles.is_long:
        numeric = [i for i in numeric if keys[i] not in names.ROW_NUMBER - model]
    roles.values = chosen or (value if roles.is_long and value else numeric)
    if not roles.values:
        for column in words:
            table.numbers(column)  # Names the first cell that is not a number.
        raise InputError(
            f"it has no column of values among {names.listing(table.names)}. Check its separators, "
            "or name one with `variable=`."
        )
    named = keys[roles.values[0]] in model and not roles.positions and roles.variable is None
    if named and roles.site is not None and len(table.labels(roles.site)[1]) == 1:
        roles.site = None  # One station's record of what the model names.
    if roles.is_long and len(roles.values) > 1:
        if not chosen and any(keys[i] in model for i in roles.values) and request.experiments:
            roles.values = [i for i in roles.values if keys[i] in model]
        wanted = bool(chosen) or all(keys[i] in model for i in roles.values)
        _settle_several_values(table, roles, wanted=wanted, repeats=repeats or stamps is None)
    if std is not None:
        roles.stds = [std] * len(roles.values)
    elif all(i in paired for i in roles.values):
        roles.stds = [paired[i] for i in roles.values]
    else:
        for i in (paired[i] for i in roles.values if i in paired):
            request.leave_out(table.title(i), "error", "not every site has one")
    if value and not chosen and not roles.is_long and len(roles.values) > 1:
        warn(
            f"Each of {names.listing(table.names[i] for i in roles.values)} was read as a site. If "
            "one names each row's site, give `site_column=`."
        )
    if words and not chosen and not roles.is_long:
        _leave_out(table, words, model)
    _note(table, roles, words, request)
    return roles


def _note(table: Table, roles: Roles, words: list[int], request: Request) -> None:
    """Record why each column has its role. One that has no role yet is not read."""
    given = request.spoken_for(table.names)
    for role, columns, why in (
        ("value", roles.values, "it holds numbers, and has no other role"),
        ("error", roles.stds, "it is named like an error deviation"),
        ("member", [roles.member], "it is named like an ensemble's member"),
        ("site", [roles.site, roles.variable], "it says what each row is for"),
        ("position", roles.positions, "it is named like a coordinate"),
        ("label", words, "it holds text"),
    ):
        for i in (i for i in columns if i is not None):
            request.note(
                table.title(i), role, "the model or an option names it" if i in given else why
            )
    for i in range(len(table.names)):
        if table.title(i) not in request.notes:
            request.note(table.title(i), "unused", "it is an index, empty, or not among the values")


def _whole_numbers(table: Table, columns: list[int], value: list[int]) -> list[int]:
    """The columns of integers that may number the sites beside a column called value."""
    if names.key(table.names[value[0]]) not in names.VALUE:
        return []
    known = names.POSITION | names.STD
    others = (i for i in columns if i not in value and names.key(table.names[i]) not in known)
    return [i for i in others if all(x.lstrip("-").isdecimal() for x in table.labels(i)[1])]


def _is_scattered(table: Table, points: list[int], stamps: np.ndarray | None) -> bool:
    """Whether most times have several points, rather than a row or two entered twice."""
    frame = pd.DataFrame({i: table.columns[i] for i in points} | {-1: stamps})
    return len(frame.drop_duplicates()) > 1.5 * frame[-1].nunique()


def _usable_columns(table: Table, taken: set[int], request: Request) -> list[int]:
    """All but the times, a leading index, and what stray separators leave behind."""
    free = [i for i in range(len(table.names)) if i not in taken]
    if not table.has_header:
        # An empty last column is what a separator at the end of each line leaves.
        if free and table.is_empty(free[-1]) and len(free) != len(request.names):
            warn(
                f"The empty last {table.title(free.pop())} was left out. If it is a site that is "
                "never observed, add a header."
            )
        return free
    usable = []
    for i in free:
        name = table.names[i]
        if name and not name.startswith("Unnamed: "):
            index = i == 0 and names.key(name) in names.ROW_NUMBER
            index = index and i not in request.model_columns(table.names)
            if not (index and pd.Index(table.columns[i]).is_unique):
                usable.append(i)
        elif table.is_words(i):
            usable.append(i)
        elif any(table.names[:i]) and not (name or table.is_empty(i) or request.options.variable):
            raise InputError(
                f"{table.title(i)} holds values but has no name. Name it, remove it, or choose "
                "the columns with `variable=`."
            )
    return usable


def _paired_stds(table: Table, columns: list[int]) -> dict[int, int]:
    """For a column such as hare, the column hare_std."""
    by_key = {names.key(table.names[i]): i for i in columns}
    suffixes = sorted(names.STD)
    return {
        i: by_key[f"{name}_{suffix}"]
        for name, i in by_key.items()
        for suffix in suffixes
        if f"{name}_{suffix}" in by_key
    }


def _settle_several_values(table: Table, roles: Roles, *, wanted: bool, repeats: bool) -> None:
    """Several columns of values beside a site: one station's wide table, or several variables."""
    keys = [i for i in (roles.site, roles.variable, *roles.positions) if i is not None]
    if all(len(table.labels(i)[1]) == 1 for i in keys):
        roles.site, roles.variable, roles.positions = None, None, []
    elif wanted and not repeats and not roles.positions:
        roles.site, roles.variable = None, None
        warn(f"Left out: {table.title(keys[0])}.")
    elif not wanted or roles.variable is not None:
        choices = names.listing(table.names[i] or i + 1 for i in roles.values)
        raise InputError(
            f"{table.title(keys[0])} makes it a long table, but the values could be any of "
            f"{choices}. Choose with `variable=`, and any error deviations with `std_variable=`. "
            "If the rows are of different experiments, give `experiment_column=`."
        )


def _leave_out(table: Table, words: list[int], model: set[str]) -> None:
    for i in words:
        # Digits suggest numbers with a unit or a sign attached, which must not be dropped.
        _, labels = table.labels(i)
        if names.key(table.names[i]) in model or all(
            label.lstrip("-+<>~$€£( ")[:1].isdigit() for label in labels if label
        ):
            table.numbers(i)  # Names the first bad cell.
    titles = ", ".join(table.title(i) for i in words)
    warn(f"Left out as text: {titles}. If a column names each row's site, give `site_column=`.")
