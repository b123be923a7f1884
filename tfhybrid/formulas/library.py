"""The library: the terms that a formula may be made of."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.formulas.terms import Term, parse
from tfhybrid.formulas.vocabulary import Vocabulary

# The usual degree is the highest, up to this, that gives no more monomials than this.
HIGHEST_DEGREE, USUAL_MONOMIALS = 5, 36
MOST_TERMS, MOST_COEFFICIENTS = 300, 2000
# With more variables than this, terms of two of them are monomials only.
FEW_VARIABLES = 3
# A sine says something new only if its argument spans about a radian, and not many turns.
SINE_SPANS = 0.5, 40.0
# Noise may take an amount below zero by this share of its largest value.
SLIGHTLY_NEGATIVE = 0.05


def build_library(
    names: Vocabulary,
    visited: Mapping[str, np.ndarray],
    equations: int,
    seasons: Sequence[float] = (),
    added: Sequence[str] = (),
    whole: Sequence[str] = (),
    degree: int | None = None,
) -> tuple[tuple[Term, ...], int]:
    """The terms, and how many of the first of them are the user's own.

    Args:
        visited: The values that each variable and series took, which decide what terms suit it.
        added: Terms beside the usual ones. They count as simple, since the user expects them.
        whole: Terms in place of the usual ones.
    """
    own = [dataclasses.replace(parse(text, names, names.listed), complexity=1) for text in added]
    own += [parse(text, names, names.listed) for text in whole]
    usual = () if whole else _usual_terms(names, visited, equations, seasons, degree)
    terms = [*own, *(parse(text, names) for text in itertools.islice(usual, MOST_TERMS + 1))]
    if len(terms) > MOST_TERMS or len(terms) * equations > MOST_COEFFICIENTS:
        raise InputError(
            f"The library is too large: it has {'over ' * (len(terms) > MOST_TERMS)}"
            f"{min(len(terms), MOST_TERMS)} terms for each of {equations} equations, and the "
            f"limits are {MOST_TERMS} terms and {MOST_COEFFICIENTS} in all. Give a lower "
            "`degree=`, a `library=` of your own, or the variables to `correct=`."
        )
    return tuple(terms), len(own)


def _usual_terms(
    names: Vocabulary,
    visited: Mapping[str, np.ndarray],
    equations: int,
    seasons: Sequence[float],
    degree: int | None,
) -> Iterator[str]:
    plain = (*names.variables, *names.series)
    if degree is None:
        counts = {d: math.comb(len(plain) + d, d) for d in range(HIGHEST_DEGREE + 1)}
        degree = max(d for d, count in counts.items() if d < 2 or count <= USUAL_MONOMIALS)
        if degree == 1 and (counts[2] + 5 * len(plain)) * equations <= MOST_COEFFICIENTS:
            degree = 2
    for order in range(degree + 1):
        yield from map(_product, itertools.combinations_with_replacement(plain, order))
    for period in seasons:
        for wave in ("sin", "cos"):
            for factor in ("", *(f"{name}*" for name in names.variables)):
                yield f"{factor}{wave}(2*pi*{names.time}/{period:.12g})"
    if names.grid:
        yield from _derivative_terms(names) if names.is_continuous else _neighbour_terms(names)
    if degree > 1:
        yield from _curved_terms(names, visited)


def _product(factors: Sequence[str]) -> str:
    powers = ((name, factors.count(name)) for name in dict.fromkeys(factors))
    return "*".join(name + f"**{power}" * (power > 1) for name, power in powers) or "1"


def _curved_terms(names: Vocabulary, visited: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Roots and saturation for amounts, drag for what changes its sign, and sines for angles."""
    is_small = len(names.variables) <= FEW_VARIABLES
    for x in names.variables:
        values = visited[x]
        if values.min() >= -SLIGHTLY_NEGATIVE * values.max() and values.max() > 0:
            half = f"fit({values.clip(0).mean():.1g})"
            yield from (f"sqrt({x})", f"{x}/(1 + {x})", f"{x}/({half} + {x})")
            if is_small:
                yield f"{x}**2/({half}**2 + {x}**2)"
                yield from (f"{x}*{y}/({half} + {x})" for y in names.variables if y != x)
        else:
            yield from (f"{x}*Abs({x})", f"tanh({x})")
        may_be_angle = np.abs(values).min() < math.pi and not names.grid
        if may_be_angle and SINE_SPANS[0] < np.ptp(values) < SINE_SPANS[1]:
            yield from (f"sin({x})", f"cos({x})")


def _neighbour_terms(names: Vocabulary) -> Iterator[str]:
    for x in names.variables:
        near = [f"{x}_m2", f"{x}_m1", x, f"{x}_p1", f"{x}_p2"]
        pairs = itertools.combinations_with_replacement(near, 2)
        yield from (name for name in near if name != x)
        yield from (f"{x}_m1 - 2*{x} + {x}_p1", f"{x}_p1 - {x}_m1", f"{x}*({x}_p1 - {x}_m1)")
        if len(names.variables) == 1:
            yield f"{x}_m1*({x}_p1 - {x}_m2)"
            yield from (_product(pair) for pair in pairs if pair != (x, x))


def _derivative_terms(names: Vocabulary) -> Iterator[str]:
    for u in names.variables:
        slopes = [f"{u}_{axis}" for axis in names.axes]
        yield from slopes
        yield " + ".join(f"{u}_{axis * 2}" for axis in names.axes)
        yield from (f"{other}*{slope}" for other in names.variables for slope in slopes)
        if len(names.axes) > 1:
            pairs = itertools.product(names.axes, repeat=2)
            yield " + ".join(f"{u}_{a * 2}{b * 2}" for a, b in pairs)
            continue
        u_x, u_xx, u_xxx, u_xxxx = (f"{u}_{names.axes * order}" for order in (1, 2, 3, 4))
        yield from (u_xxx, u_xxxx, f"{u_x}**2", f"{u}*{u_xx}", f"{u}**2*{u_x}")
        yield f"{u}_m1 - 2*{u} + {u}_p1"
