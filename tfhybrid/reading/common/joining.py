"""One series from several: files that follow on from each other, or experiments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.limits import check_shape
from tfhybrid.reading.common.values import place_rows
from tfhybrid.series import Series


def as_experiments(parts: Mapping[str, Series]) -> Series:
    """Each part as an experiment with that label. Parts that have labels keep them if distinct."""
    own = [label for part in parts.values() for label in part.experiment_labels]
    labelled = []
    for name, part in parts.items():
        labels = part.experiments
        if labels is None:
            labels = np.full(len(part.times), name)
        elif len(set(own)) < len(own):
            labels = np.char.add(f"{name}/", labels)
        labelled.append(replace(part, experiments=labels))
    whole = _concatenate(labelled)
    assert whole.experiments is not None
    ranks = {x: i for i, x in enumerate(sorted(whole.experiment_labels, key=names.natural_key))}
    order = np.array([ranks[label] for label in whole.experiments])
    return whole.select(np.lexsort((whole.times, order)))


def as_one_series(parts: Sequence[Series]) -> Series | None:
    """The parts in the order of their times. None if they give a site twice for one period."""
    if any(part.experiments is not None for part in parts):
        return None
    whole = _concatenate(sorted(parts, key=lambda part: part.times[0]))
    lengths = [len(part.times) for part in sorted(parts, key=lambda part: part.times[0])]
    reached = np.full(whole.shape, -np.inf)
    for rows in np.split(np.arange(len(whole.times)), np.cumsum(lengths)[:-1]):
        given = ~np.isnan(whole.values[:, rows]).all(axis=(0, 1))
        if (reached[given] > whole.times[rows[0]]).any():
            return None
        reached[given] = whole.times[rows[-1]]
    times, first, slots = np.unique(whole.times, return_index=True, return_inverse=True)

    def merge(data: np.ndarray) -> np.ndarray:
        return place_rows(slots, len(times), data.swapaxes(0, 1), lambda *_: "").swapaxes(0, 1)

    try:
        values, std = merge(whole.values), None if whole.std is None else merge(whole.std)
    except InputError:  # One ends where the next starts, but at another value.
        return None
    doses = {name: np.bincount(slots, amounts) for name, amounts in whole.doses.items()}
    return replace(whole.select(first), values=values, std=std, doses=doses)


def _concatenate(parts: Sequence[Series]) -> Series:
    """The rows of all parts, on all their named sites."""
    first = parts[0]
    if len(units := {part.time_unit for part in parts} - {""}) > 1:
        raise InputError(f"the times are in {names.listing(sorted(units))}. Give `time_unit=`.")
    by_name = all(p.dims == ("site",) and p.labelled and not p.positions for p in parts)
    for part in parts:
        for ours, theirs in zip(_form(first, by_name), _form(part, by_name), strict=True):
            if ours != theirs:
                raise InputError(
                    f"{first.source} has {ours[:80]}, but {part.source} has {theirs[:80]}. Write "
                    "them alike."
                )
    coords, shape = first.coords, first.shape
    sites: dict[str, int] = {}
    if by_name:
        labels = [[str(label) for label in part.coords["site"]] for part in parts]
        if all(len({x.casefold() for x in own}) == len(own) for own in labels):
            spelling = {x.casefold(): x for own in reversed(labels) for x in own}
            labels = [[spelling[x.casefold()] for x in own] for own in labels]
        sites = {x: i for i, x in enumerate(dict.fromkeys(x for own in labels for x in own))}
        if shape != (len(sites),):
            coords, shape = {"site": names.site_labels(list(sites))}, (len(sites),)
    size = (len(first.values), sum(len(part.times) for part in parts), *shape)
    check_shape(size, "the whole")

    def stack(arrays: list) -> np.ndarray:
        whole, start = np.full(size, np.nan), 0
        for index, data in enumerate(arrays):
            columns = [sites[x] for x in labels[index]] if by_name else slice(None)
            whole[:, start : start + data.shape[1], columns] = data
            start += data.shape[1]
        return whole

    def rows(field: str) -> np.ndarray:
        return np.concatenate([getattr(part, field) for part in parts])

    return replace(
        first,
        times=rows("times"),
        labels=rows("labels"),
        values=stack([part.values for part in parts]),
        std=None if first.std is None else stack([part.std for part in parts]),
        coords=coords,
        units=first.units if len({part.units for part in parts}) == 1 else "",
        experiments=None if first.experiments is None else rows("experiments"),
        doses={name: np.concatenate([part.doses[name] for part in parts]) for name in first.doses},
    )


def _form(series: Series, by_name: bool) -> tuple[str, ...]:
    """What parts must share, in words."""
    places = {k: np.asarray(v).tolist() for k, v in {**series.coords, **series.positions}.items()}
    return (
        "dates for times" if series.labels.dtype.kind == "M" else "numbers for times",
        f"the calendar {series.calendar or 'standard'}",
        f"{len(series.values)} member(s)",
        "no error for each value" if series.std is None else "an error for each value",
        "" if by_name else f"the shape {series.shape}",
        "" if by_name else f"the sites {places}",
        "" if by_name else f"the unit {series.units!r}",
    )
