"""Doses, and the event columns of NONMEM's tables."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from tfhybrid.errors import InputError, warn
from tfhybrid.reading.common import names
from tfhybrid.reading.common.fills import blank_fills
from tfhybrid.reading.common.options import Request
from tfhybrid.reading.tables.table import Table

_UNSUPPORTED = {
    "rate": "an infusion. Write it as an input of the model",
    "dur": "an infusion. Write it as an input of the model",
    "tinf": "an infusion. Write it as an input of the model",
    "ss": "a steady state. Write out the doses that lead to it",
    "addl": "additional doses. Give each dose its own row",
    "ii": "an interval between repeated doses. Give each dose its own row",
}
_CENSORED = ("cens", "blq", "bql", "bloq")
_OBSERVED = names.VALUE | {"dv", "conc", "concentration", "cp"}


def take_doses(table: Table, request: Request) -> tuple[Table, dict[str, np.ndarray], set[int]]:
    """Returns the table without false observations, each row's doses, and the columns used up."""
    options, keys = request.options, [names.key(name) for name in table.names]
    columns = {
        variable: names.find(column, table.names, "`dose=`", by_number=True)
        for variable, column in options.dose.items()
    }
    markers = {"dv", "evid", "mdv"} & set(keys)
    if not columns and not markers and not ("amt" in keys and names.EXPERIMENT & set(keys)):
        return table, {}, set()
    spoken_for = request.spoken_for(table.names)
    # A column of doses that the model also names is an input too.
    dosed_variables = set(map(names.key, columns))
    taken = {i for i in columns.values() if i not in spoken_for or keys[i] in dosed_variables}
    spoken_for |= set(columns.values())
    events = {key: i for i, key in enumerate(keys) if i not in spoken_for}
    if not columns and not {"amt", "evid", "mdv"} & set(events):
        return table, {}, set()
    if "c" in events and set(table.labels(events["c"])[1]) <= {"C", ".", ""}:  # IGNORE=C.
        ignored = table.columns[events["c"]] == "C"
        table, taken = table.rows(~ignored), taken | {events["c"]}
        request.leave_out(
            table.title(events["c"]), "flag", f"it marks {ignored.sum()} row(s) to skip"
        )
        if ignored.all():
            raise InputError("every row is marked with C, to be skipped.")

    def numbers(column: int) -> np.ndarray:
        found = blank_fills(table.numbers(column), options.fills)
        return np.where(np.isnan(found), 0.0, found)

    def event(key: str, labels: bool = False) -> np.ndarray:
        if key not in events:
            return np.zeros(len(table.lines))
        taken.add(events[key])
        request.note(table.title(events[key]), "flag", "it describes each row's event")
        return table.labels(events[key])[0] if labels else numbers(events[key])

    def refuse(rows: np.ndarray, problem: str) -> None:
        if rows.any():
            raise InputError(f"{table.place(int(np.argmax(rows)))} {problem}.")

    doses = {variable: numbers(column) for variable, column in columns.items()}
    dosed = np.zeros(len(table.lines), dtype=bool)
    for variable, amounts in doses.items():
        refuse(np.isinf(amounts), "has an infinite dose. Correct it")
        request.note(table.title(columns[variable]), "dose", f"`dose=` adds it to {variable}")
        dosed |= amounts != 0
        if len(amounts) > 2 and amounts.all() and (np.diff(amounts) == 0).mean() > 0.5:
            warn(
                f"{table.title(columns[variable])} repeats its amount on every row, so `dose=` "
                "adds it at every time. If it was given once, drop `dose=`: list it in the model's "
                "`inputs`, and use it in `initial`."
            )
    if "amt" in events:
        given = event("amt") != 0
        dose = {"NAME": table.names[events["amt"]]}
        advice = f"say which variable gets them with `dose={dose}`"
        if not request.showing:
            refuse(given, f"has a dose in {table.title(events['amt'])}: {advice}")
        request.leave_out(table.title(events["amt"]), "dose", advice)
        dosed |= given
    for key, what in _UNSUPPORTED.items():
        refuse(event(key) != 0, f"has {key.upper()}, which is not supported: {what}")
    kind = event("evid")
    refuse(
        ~np.isin(kind, (0, 1, 2)),
        "has an EVID other than 0, 1 or 2. A reset (3 or 4) is not supported: give the rows from "
        "there on a label of their own",
    )
    if "evid" in events:
        refuse(dosed & (kind != 1), "has a dose, but its EVID is not 1. Correct one of them")
    unobserved = (event("mdv") != 0) | (kind != 0)
    measured = ~dosed & ~unobserved
    for key in _CENSORED:
        advice = "a censored value. Leave that value empty, or give it an MDV of 1"
        refuse((event(key) != 0) & measured, f"has {key.upper()}, which is not supported: {advice}")
    alike = [(key, measured) for key in ("cmt", "dvid", "ytype")] + [("cmt", dosed)][
        len(doses) > 1 :
    ]
    for key, rows in alike:
        codes = event(key, labels=True)
        refuse(
            rows & (codes != codes[np.argmax(rows)]),
            f"has another {key.upper()} than the like rows before it, which is not supported. Give "
            "each compartment or quantity its own column of doses or of values",
        )
    observed = [i for i, key in enumerate(keys) if key == "dv"] or [
        i for i, key in enumerate(keys) if key in _OBSERVED | dosed_variables
    ]
    data = list(table.columns)
    if "id" in events and all(
        re.fullmatch(r"\d\.\d+E\+\d\d", x) for x in table.labels(events["id"])[1]
    ):
        data[events["id"]] = table.numbers(events["id"])  # NONMEM writes subject 1 as 1.0000E+00.
    for i in set(observed) - set(columns.values()):
        values = table.numbers(i)
        data[i] = np.where(unobserved | (dosed & (values == 0)), np.nan, values)
    return replace(table, columns=data), doses, taken
