"""Terms are read safely, mean what SymPy takes them to mean, and make a sensible library."""

import dataclasses

import numpy as np
import pytest
import sympy
import tensorflow as tf
from formula_cases import case_of, lotka_volterra
from hypothesis import given, settings, strategies as st

import tfhybrid
from tfhybrid import InputError, Physics
from tfhybrid.extending import with_terms
from tfhybrid.formulas.selection import candidates_for
from tfhybrid.formulas.spelling import equation_latex, equation_text
from tfhybrid.formulas.terms import parse
from tfhybrid.formulas.vocabulary import Vocabulary, as_names, evaluate

AWKWARD = Vocabulary(("E", "I", "S", "N", "gamma"), ("pump",), "t")
VALUES = dict(zip(AWKWARD.plain, np.random.default_rng(0).uniform(0.5, 2, 7), strict=True))
EXPRESSIONS = st.recursive(
    st.sampled_from([*AWKWARD.plain, "2", "0.5", "pi", "fit(3)", "N**2", "S^-1", "E**0.5"]),
    lambda inner: (
        st.builds("({}) {} ({})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "abs", "-"]), inner)
        | st.builds("Max({}, 1)/(1 + sqrt(Abs({})))".format, inner, inner)
    ),
    max_leaves=4,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(EXPRESSIONS)
def test_a_term_has_the_value_that_sympy_reads_in_its_text(text):
    term = parse(text, AWKWARD)
    own = evaluate(term, AWKWARD.reader({k: tf.constant(v) for k, v in VALUES.items()}))
    expected = sympy.sympify(term.text(), locals=VALUES)
    assert float(own) == pytest.approx(float(expected), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("S*gama", "unknown name gama. Did you mean gamma"),
        ("S_m1", "unknown name S_m1"),
        ("__import__('os').getcwd()", "Use only names"),
        ("S.real", "Use only names"),
        ("open(S)", "calls open"),
        ("S(I)", "write a product with"),
        ("'S'", "Use only names"),
        ("S if I else N", "Use only names"),
        ("9**9**9", "too high a power"),
        ("((9*S)**32*N)**32*((S**2)**2)**2", "too high a power"),
        ("S**33", "too high a power"),
        ("1e999*S", "too large"),
        ("2 S", "not an expression"),
        ("", "not an expression"),
        ("S/(fit(I) + S)", "first guess"),
        ("S+" * 200 + "S", "characters long"),
    ],
)
def test_anything_but_arithmetic_in_known_names_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse(text, AWKWARD, AWKWARD.listed)


def test_names_that_sympy_knows_stay_variables():
    entries = [
        {"term": "E*I*gamma", "value": -0.301234, "std": 0.011},
        {"term": "I**2 - N", "value": 2.5e-7, "std": 1e-8},
        {"term": "1", "value": 2.0, "std": 0.5},
    ]
    assert (
        equation_text("S", entries) == "dS/dt = physics - 0.301*E*I*gamma + 2.5e-07*(I**2 - N) + 2"
    )
    assert equation_latex("S", entries, AWKWARD).endswith(
        r"- 0.301\,E\,I\,\gamma  + 2.5 \times 10^{-7}\,\left(I^{2} - N\right) + 2"
    )


def test_labels_become_distinct_names():
    labels = ["Nino 3.4", "lambda", "2nd", "a-b", "a_b", "<b>", "θ"]
    assert as_names(labels) == ("Nino_3_4", "lambda_", "x2nd", "a_b", "a_b_", "_b_", "θ")


def test_neighbours_and_derivatives_match_closed_forms():
    y, x = np.meshgrid(np.arange(8) * np.pi / 4, np.arange(16) * np.pi / 8, indexing="ij")
    plane = Physics(abs, shape=(8, 16), periodic=(True, True), grid={"y": y[:, 0], "x": x[0]})
    read = Vocabulary.of(plane, ()).reader({"u": tf.constant(np.sin(2 * x) * np.cos(y))[None]})
    np.testing.assert_allclose(read("u_xxy")[0], 4 * np.sin(2 * x) * np.sin(y), atol=1e-10)

    line = dataclasses.replace(plane, shape=(16,), periodic=(False,), grid={"z": x[0]})
    read = Vocabulary.of(line, ()).reader({"u": tf.constant(x[:1] ** 2)})
    np.testing.assert_allclose(read("u_z")[0, 1:-1], 2 * x[0, 1:-1])
    np.testing.assert_allclose(read("u_zz")[0, 1:-1], 2)
    np.testing.assert_allclose(read("u_p2")[0], np.r_[x[0, 2:], x[0, -1], x[0, -1]] ** 2)


def test_terms_added_to_nothing_make_lorenz96():
    states = np.random.default_rng(0).normal(size=(3, 36))
    terms = {"x": ["x_m1*(x_p1 - x_m2)", "-x", "F"]}
    built = with_terms("none", terms, {"F": 8}, shape=(36,), periodic=(True,))
    np.testing.assert_allclose(
        built(states), tfhybrid.build_physics("lorenz96")(states), atol=1e-12
    )
    with pytest.raises(InputError, match="no variable 'y'"):
        with_terms("lorenz96", {"y": ["x"]})


def test_the_usual_library_suits_the_variables():
    times = np.arange(50.0)
    values = np.c_[2 + np.sin(times), 100 * np.cos(times)]
    physics = Physics(abs, dt=1, variables=("food", "speed"))
    found = candidates_for(case_of(physics, times, values, 0.01, 0, seasons=(12.0,)))[0]
    texts = {term.text() for term in found.terms}
    assert {"1", "food**2*speed**3", "sqrt(food)", "food/(2 + food)", "sin(food)"} <= texts
    assert {"speed*Abs(speed)", "food*cos(2*pi*t/12)"} <= texts
    assert not {"sqrt(speed)", "sin(speed)"} & texts


def test_dependent_terms_are_named():
    library = ["x", "y", "x*y", "2*y*x", "x - y", "x - x"]
    found, remarks = candidates_for(lotka_volterra(0.01, 0), library=library)
    assert found.repeats == {3: 2, 5: None}
    assert "2*y*x is a multiple of x*y" in remarks[0]
    assert "x - y is a sum of multiples of x, y" in remarks[1]
    assert "x - x is zero" in remarks[2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"degree": 10**6}, "too large"),
        ({"library": ["0*x"]}, "Every term"),
        ({"terms": ["x/(y - y)"]}, r"x/\(y - y\) is not finite"),
        ({"correct": ["z"]}, "Give some of: x, y"),
    ],
)
def test_a_library_that_cannot_be_used_is_named(options, words):
    with pytest.raises(InputError, match=words):
        candidates_for(lotka_volterra(0.01, 0), **options)
