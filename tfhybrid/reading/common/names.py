"""What people call their columns and dimensions, and the order of sites."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from tfhybrid.errors import InputError


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _words(
    "time times t date dates datetime date_time timestamp time_stamp valid_time time_counter "
    "year years yr month months week weeks day days hour hours minute minutes second seconds "
    "step timestep time_step zeit datum jahr temps année annee tiempo fecha año"
)
STATION_NUMBER = _words(
    "site_no site_number site_code station_no station_number station_code stations_id stn staid"
)
SITE = STATION_NUMBER | _words(
    "site sites station stations location sensor species name names label series site_id "
    "station_id sensor_id site_name station_name site_names site_index station_index"
)
VARIABLE = _words("variable variables var component quantity")
VALUE = _words("value values val obs observation observations observed measurement")
STD = _words("std sd stdev stddev std_dev sigma error err uncertainty obs_std obs_error error_std")
POSITION = _words("x y z lon lat longitude latitude depth height altitude level layer")
MEMBER = _words("member members ensemble ens ensemble_member realization realisation")
EXPERIMENT = _words("experiment experiments trajectory trajectories subject subjects id") | {
    f"{name}_id" for name in ("experiment", "trajectory", "subject")
}
DATE_PARTS = {
    "year": r"#?(years?|yr|yy|yyyy|jahr|ann[ée]e|a[ñn]n?o)",
    "month": r"months?|mon|mnth|mo|mm|mn|monat|mois|mes|seas",
    "quarter": r"quarter|qtr",
    "week": r"(iso_?)?week|wk",
    "day": r"days?|dy|dd|da|dom|day_of_month|tag|jour|d[ií]a",
    "day of the year": r"doy|yday|day_?of_?year|jday|julian(_?day)?|ddd|#?days?",
    "hour": r"hours?|hrs?|hh|stunde|heure|hora",
    "minute": r"minutes?|min|mn|mi|mm",
    "second": r"seconds?|sec|ss",
}
_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari mrt april mei juni juli augustus september oktober november december",
)
_MONTH_NUMBERS = {
    spelling: number
    for language in _MONTHS
    for number, name in enumerate(language.split(), start=1)
    for spelling in (name, name[:3], name[:4], str(number), f"{number:02}")
}
# Running seasons, such as DJ and DJF, count as their second month.
SEASONS = {"djfmamjjasondj"[i : i + size]: i + 1 for i in range(12) for size in (2, 3)}
_ABOUT_DATES = re.compile(
    r"(^|[_/.])(date|datum|timestamp|datetime|(yyyy|aaaa|jjjj)_?mm\w*)($|[_/.])"
)
ROW_NUMBER = _words("index row id")
FLAG = (
    r"(.*_)?(qc|qa|qf|qn|[qms]?flags?|quality|qual|qualifiers?|status|attributes)(_.*)?"
    r"|.*_(cd|ssitc_test)"
)


@lru_cache(maxsize=4096, typed=True)
def tidy(name: object) -> str:
    """A name without padding or invisible marks, and with its accents in one form."""
    text = str(name)
    if not (text.isascii() and text.isprintable()):
        text = re.sub(r"[\ufeff\u200b\u200e\u200f]|\x1b\[[\d;]*m", "", text)
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.split())


@lru_cache(maxsize=4096, typed=True)
def key(name: object) -> str:
    """A name as it is compared: "Station ID" is station_id, and "Time (s)" is time."""
    text = re.sub(r"(?<=\S)\s*[(\[].*[)\]]$", "", tidy(name))
    return re.sub(r"[\s-]+", "_", text.casefold())


def is_time(name: object) -> bool:
    """Whether this is a name for the times, such as "Year" or "time_s"."""
    return key(name) in TIME or bool(
        re.fullmatch(
            r"(time|date)_(in_)?(s|sec|min|h|hr|d|utc|(second|hour|day|year)s?)", key(name)
        )
    )


def is_about_dates(name: object) -> bool:
    """Whether a name speaks of dates, as MESS_DATUM and TIMESTAMP_START do."""
    return bool(_ABOUT_DATES.search(key(name)))


def month_number(name: str) -> float:
    """The month that a name or a number stands for, from 1. NaN if it is none."""
    name = re.sub(r"^m(on|onth)?_?(?=\d)|\.$", "", key(name))
    return _MONTH_NUMBERS.get(name) or SEASONS.get(name, np.nan)


def is_std_of(name: str, other: str) -> bool:
    """Whether `name` is the error deviation of `other`, as hare_std is of hare."""
    name, other = key(name), key(other)
    return name.startswith(f"{other}_") and name[len(other) + 1 :] in STD


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Where a name stands. The exact spelling comes first, so that t and T can both exist."""
    for form in (tidy, lambda name: tidy(name).casefold(), key):
        target = form(wanted)
        if found := [index for index, name in enumerate(names) if form(name) == target]:
            return found
    return []


def find(wanted: str, names: Sequence[str], option: str, *, by_number: bool = False) -> int:
    """The position of the column or variable that an option, such as `sheet=`, names."""
    found = matches(wanted, names)
    if len(found) > 1:
        raise InputError(f"{option} {wanted} could be any of {listing(names[i] for i in found)}.")
    if found:
        return found[0]
    if by_number and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    has = listing(names) if any(names) else f"{len(names)} columns with no names, counted from 1"
    raise InputError(f"{option} {wanted!r} is not there. It has {has}.")


def find_all(
    wanted: str, names: Sequence[str], option: str, *, by_number: bool = False
) -> list[int]:
    """As `find`, for one name or several with commas between them."""
    parts = [wanted] if matches(wanted, names) else wanted.split(",")
    return [find(part.strip(), names, option, by_number=by_number) for part in parts]


def renamed(titles: Sequence[str], columns: Mapping[str, str]) -> list[tuple[int, str]]:
    """Each column's position and its name after `column`. One that has two names comes twice."""
    new: dict[int, list[str]] = {}
    for name, column in columns.items():
        new.setdefault(find(column, titles, "`column=`", by_number=True), []).append(name)
    for index, title in enumerate(titles):
        owners = [i for i in new if titles[i] and is_std_of(title, titles[i])]
        if owners and index not in new:
            new[index] = [f"{new[owners[0]][0]}_std"]
    for name in columns:
        for index in matches(name, titles):
            new.setdefault(index, [f"{titles[index]} in the file"])
    pairs = [(index, new.get(index, [title])[0]) for index, title in enumerate(titles)]
    return pairs + [(index, name) for index in new for name in new[index][1:]]


def listing(names: Iterable[object]) -> str:
    """Some names for a message."""
    quoted = [repr(str(name)[:40]) for name in names]
    return ", ".join(quoted[:12]) + (f" and {len(quoted) - 12} more" if len(quoted) > 12 else "")


def natural_key(label: object) -> tuple[object, ...]:
    """Sorts x2 before x10, and numbers by their value."""
    text = str(label)
    if re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", text):
        return (0, float(text), text)
    parts = re.split(r"(\d+)", text.casefold())
    return (1, [float(part) if i % 2 else part for i, part in enumerate(parts)], text)


def numbered_order(labels: Sequence[str]) -> list[int] | None:
    """The numeric order of labels that are all one prefix plus an integer, such as x0 and x10."""
    stems, numbers = set(), []
    for label in labels:
        match = re.fullmatch(r"(.*?)(\d{1,18})(\D*)", label.casefold())
        if not match:
            return None
        stems.add((match[1], match[3]))
        numbers.append(int(match[2]))
    return sorted(range(len(labels)), key=numbers.__getitem__) if len(stems) == 1 else None


def site_labels(labels: Sequence[str]) -> np.ndarray:
    """Labels as an array: integers if all are, so that a table and a netCDF file agree."""
    whole = [label.removesuffix(".0") for label in labels]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in whole):
        return np.array([int(label) for label in whole])
    return np.array(labels, dtype=str)
