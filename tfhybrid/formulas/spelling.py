"""A formula written out: as text, as LaTeX, and as a model in Python."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tfhybrid.formulas.terms import FUNCTIONS, Term, parse

if TYPE_CHECKING:
    from tfhybrid.formulas.vocabulary import Vocabulary

Entries = Sequence[Mapping[str, Any]]  # One equation's terms, as in formula.json.


class _AnyName:
    def __contains__(self, name: object) -> bool:
        return True


def _term(entry: Mapping[str, Any]) -> Term:
    return parse(entry["term"], _AnyName())


def _size(entry: Mapping[str, Any]) -> str:
    """A coefficient's size, to the first two digits of its standard error or to six in all."""
    size, std = abs(entry["value"]), entry["std"]
    is_known = size > 0 and 0 < std < math.inf
    digits = math.floor(math.log10(size)) - math.floor(math.log10(std)) + 2 if is_known else 3
    return f"{size:.{min(max(digits, 2), 6)}g}"


def _sign(entry: Mapping[str, Any]) -> str:
    return "-" if entry["value"] < 0 else "+"


def _times(factor: str, entry: Mapping[str, Any]) -> str:
    return factor if entry["term"] == "1" else f"{factor}*{_term(entry).factor_text()}"


def equation_text(variable: str, entries: Entries) -> str:
    """Such as "dx/dt = physics - 0.9012*x*y"."""
    added = "".join(f" {_sign(entry)} {_times(_size(entry), entry)}" for entry in entries)
    return f"d{variable}/dt = physics{added}"


def equation_latex(variable: str, entries: Entries, names: Vocabulary) -> str:
    """The same in LaTeX, where f is the physics."""
    import sympy

    functions = {name: getattr(sympy, name) for name in FUNCTIONS}
    functions |= {"number": sympy.Number, "power": operator.pow}
    shown: dict[Any, str] = {}

    def read(name: str) -> Any:
        if name == "pi" and name not in names:
            return sympy.pi
        # A symbol of our own making, so that E, I or gamma is none of SymPy's.
        shown[symbol := sympy.Symbol(name)] = _name_latex(name, names)
        return symbol

    own = _name_latex(variable, names)
    d = r"\partial " if names.is_continuous else r"\mathrm{d}"
    text = rf"\frac{{{d}{own}}}{{{d}t}} = f_{{{own}}}"
    for entry in entries:
        value = _term(entry).evaluate(read, functions)
        term = "" if value == 1 else sympy.latex(value, symbol_names=shown, mul_symbol=r"\,")
        term = rf"\left({term}\right)" if value.is_Add or term.startswith("-") else term
        size, _, power = _size(entry).partition("e")
        size += rf" \times 10^{{{int(power)}}}" if power else ""
        joint = r" \cdot " if term[:1].isdigit() else r"\," * bool(term)
        text += f" {_sign(entry)} {size}{joint}{term}"
    return text


def _name_latex(name: str, names: Vocabulary) -> str:
    from sympy.printing.latex import greek_letters_set

    variable, how = names.split(name) or (name, None)
    text = variable.replace("_", r"\_")
    if variable in greek_letters_set - {"omicron"}:
        text = f"\\{variable} "
    elif len(variable) > 1:
        text = rf"\mathrm{{{text}}}"
    if how is not None:
        return f"{text}_{{n{how:+d}}}" if isinstance(how, int) else f"{text}_{{{how}}}"
    is_site = variable in names.variables and names.grid and not names.is_continuous
    return f"{text}_{{n}}" if is_site else text


def model_arguments(
    terms: Mapping[str, Entries], taken: set[str]
) -> tuple[dict[str, list[str]], dict[str, float]]:
    """The `terms` and `coefficients` of `with_terms`. No coefficient has a name that is `taken`."""
    free = (name for name in (f"c{i}" for i in itertools.count(1)) if name not in taken)
    texts: dict[str, list[str]] = {}
    coefficients = {}
    for variable, entries in terms.items():
        for entry, name in zip(entries, free, strict=False):
            texts.setdefault(variable, []).append(_times(name, entry))
            coefficients[name] = float(f"{entry['value']:.8g}")
    return texts, coefficients
