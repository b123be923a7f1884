"""`explain` from a run folder to its files, on an epidemic whose names SymPy also has."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import sympy
from click.testing import CliRunner
from formula_cases import solved

import tfhybrid
from tfhybrid.cli import main
from tfhybrid.usercode.user_code import load_physics

MODEL = """
class Epidemic:
    variables, dt = ("S", "I"), 0.5

    def tendency(self, t, y, gamma=0.1):
        S, I = y
        return [0 * S, -gamma * I]
"""
LIBRARY = ["--library", "1, S, I; S*I, Max(S, I)", "--library", "I^2"]


def explain(*words):
    return CliRunner().invoke(main, ["explain", *map(str, words), "--quiet"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run with no network, whose data and physics have since moved."""
    folder, times = tmp_path_factory.mktemp("explain"), np.arange(50.0)
    truth = solved(lambda _, y: [-0.4 * y.prod(), 0.4 * y.prod() - 0.1 * y[1]], [0.98, 0.02], times)
    values = truth + 0.005 * np.random.default_rng(0).normal(size=truth.shape)
    pd.DataFrame(values, pd.Index(times, name="time"), ["S", "I"]).to_csv(folder / "data.csv")
    (folder / "old.py").write_text(MODEL)
    how = {"method": "joint", "network": "none", "obs_std": 0.005, "progress": False}
    tfhybrid.learn(
        folder / "data.csv", model=f"{folder}/old.py:Epidemic", out=folder / "run", **how
    )
    (folder / "data.csv").unlink()
    (folder / "old.py").rename(folder / "moved.py")
    return folder


@pytest.fixture(scope="module")
def printed(folder):
    result = explain(folder / "run", "--physics", f"{folder}/moved.py:Epidemic", *LIBRARY)
    assert result.exit_code == 0, result.output
    return result.output


def test_the_terms_are_found_and_written(folder, printed):
    out = folder / "run" / "formula"
    summary = json.loads((out / "formula.json").read_text())
    symbols = {name: sympy.Symbol(name) for name in summary["names"]}
    for name, value in (("S", -0.4), ("I", 0.4)):
        (found,) = summary["terms"][name]
        assert sympy.sympify(found["term"], locals=symbols) == symbols["S"] * symbols["I"]
        assert abs(found["value"] - value) < 4 * found["std"] < 0.01
    assert summary["format_version"] == 2 and summary["verdict"] == "formula"
    assert "dI/dt = physics + 0.4" in printed or "dI/dt = physics + 0.39" in printed
    assert "no network" in printed and "stay as they were given" in printed
    assert r"\,I\,S" in (out / "formula.tex").read_text()
    page = (out / "formula.html").read_text()
    assert page.count("<img") == 3 and summary["equations"][0] in page


def test_the_written_model_has_the_terms_and_can_move_with_its_physics(folder, printed, tmp_path):
    shutil.copytree(folder, tmp_path / "copy")
    physics = load_physics(f"{tmp_path}/copy/run/formula/formula.py:model")
    c1, c2 = physics.parameters["c1"], physics.parameters["c2"]
    assert (c1, c2) == pytest.approx((-0.4, 0.4), rel=0.02)
    np.testing.assert_allclose(physics([[0.5, 0.2]]), [[0.1 * c1, 0.1 * c2 - 0.02]])


def test_nothing_is_replaced_unasked(folder, printed, tmp_path):
    assert "Add --overwrite" in explain(folder / "run").output
    (tmp_path / "formula.py").write_text("mine")
    result = explain(folder / "run", "--out", tmp_path, "--overwrite")
    assert (
        result.exit_code == 2 and "is not from this version of `tfhybrid explain`" in result.output
    )
    assert (tmp_path / "formula.py").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "old.py, which is gone. Say where it is now with --physics"),
        (("--terms", "S*R"), "unknown name R"),
        (("--degree", 40), "too large"),
        (("--max-terms", 0), "Give --max-terms from 1"),
        (("--member", 1), "members are 0 to 0"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(folder, tmp_path, words, message):
    moved = ("--physics", f"{folder}/moved.py:Epidemic") if words else ()
    result = explain(folder / "run", "--out", tmp_path / "out", *moved, *words)
    assert result.exit_code == 2 and message in result.output
    assert not (tmp_path / "out").exists()
