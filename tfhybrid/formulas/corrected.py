"""Physics with terms added to its equations."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.catalogue import as_physics
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.errors import InputError
from tfhybrid.formulas.terms import parse
from tfhybrid.formulas.vocabulary import Vocabulary, evaluate
from tfhybrid.usercode.user_code import load_physics


def with_terms(
    model: Any,
    terms: Mapping[str, Sequence[str]],
    coefficients: Mapping[str, float] | None = None,
    **attributes: Any,
) -> Physics:
    """A model whose tendency has some terms added. The file that `explain` writes calls this.

    Args:
        model: A built-in's name, `file.py:name`, or physics in any other form.
        terms: For a variable, the expressions to add to its rate of change.
        coefficients: Numbers that the terms use by name. They become parameters.
        attributes: Those of `Physics` to change first. `parameters` changes only those it names.
            Any `inputs` beyond the model's own are for the terms.

    Example:
        with_terms("lorenz96", {"x": ["c1*x**2"]}, {"c1": -0.01}, parameters={"forcing": 9})
    """
    base = load_physics(model) if isinstance(model, str) else as_physics(model)
    inputs = tuple(attributes.pop("inputs", base.inputs))
    parameters = {**base.parameters, **attributes.pop("parameters", {})}
    base = dataclasses.replace(base.with_inputs(inputs), parameters=parameters, **attributes)
    inputs, coefficients = tuple(dict.fromkeys((*base.inputs, *inputs))), dict(coefficients or {})
    names = Vocabulary.of(base, inputs)
    for name in set(terms) - set(names.variables):
        raise InputError(f"{base.name} has no variable {name!r}. Use {', '.join(names.variables)}.")
    for name in (name for name in coefficients if name in names or name in parameters):
        raise InputError(f"{base.name} has a {name} already. Give the coefficient another name.")
    known = dataclasses.replace(names, series=(*names.series, *coefficients))
    parsed = {name: [parse(one, known, known.listed) for one in own] for name, own in terms.items()}

    def tendency(state: Tensor, t: Tensor, **named: Any) -> Tensor:
        flat = reshape_tail(state, len(base.state_shape), (base.size,))
        own = {k: v for k, v in named.items() if k in parameters or k in base.inputs}
        fields = reshape_tail(flat, 1, (base.channels, *names.grid))
        columns = tf.unstack(fields, axis=-1 - len(names.grid))
        for values in (*(named[name] for name in inputs), t):
            columns.append(values[(..., *[None] * len(names.grid))])
        numbers = {name: tf.convert_to_tensor(named[name], tf.float64) for name in coefficients}
        read = names.reader(dict(zip(names.plain, columns, strict=True)) | numbers)
        added = [
            sum((evaluate(term, read) for term in parsed.get(name, ())), tf.zeros_like(columns[0]))
            for name in names.variables
        ]
        added = reshape_tail(
            tf.stack(added, -1 - len(names.grid)), 1 + len(names.grid), (base.size,)
        )
        return reshape_tail(base.rate(flat, t, own) + added, 1, base.state_shape)

    tendency.is_native = True  # type: ignore[attr-defined]
    return dataclasses.replace(
        base,
        tendency=tendency,
        step=None,
        scheme="euler" if base.tendency is None else base.scheme,  # As a black box is stepped.
        parameters=parameters | coefficients,
        inputs=inputs,
        name=f"{base.name} with terms",
        options=None,
    )
