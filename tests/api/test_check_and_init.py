"""A new user's first commands."""

import shlex

import numpy as np
import pytest
from click.testing import CliRunner

import tfhybrid
from tfhybrid import InputError
from tfhybrid.cli import main
from tfhybrid.compiling import compile_cache

MODELS = """import numpy as np
import tensorflow as tf

def mixed(x):
    return np.sin(tf.abs(x))

def three(x):
    a, b, c = tf.unstack(x, axis=-1)
    return tf.stack([b - a, -b, -tf.math.log(c)], -1)
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)


def shell(line):
    return CliRunner().invoke(main, shlex.split(line)[1:])


def test_the_steps_that_init_prints_learn_the_missing_term(tmp_path, monkeypatch):
    lines = shell("tfhybrid init 'my project'").stdout.splitlines()
    enter, check, learn = (line.strip() for line in lines if line.startswith("  "))
    monkeypatch.chdir(shlex.split(enter)[1])
    assert "The model passed." in shell(check).stdout
    result = shell(f"{learn} --minimiser lean-lbfgs")  # It compiles sooner.
    assert result.exit_code == 0 and "The correction helped" in result.stdout
    run = tfhybrid.Run("results", physics="model.py:oscillator")
    assert run.summary["warnings"] == []
    assert "No check found anything suspect" in (run.path / "report.html").read_text("utf-8")
    # The data's equation has 0.3 (1 - x²) v where the model has -0.1 v.
    states = run.analysis["analysis"][0, -100:].values
    missing = (0.3 * (1 - states[:, 0] ** 2) + 0.1) * states[:, 1]
    learned = np.asarray(run.model().correction(states))[:, 1]
    assert np.std(learned - missing) < 0.3 * np.std(missing)


def test_init_replaces_nothing_unless_told_to(tmp_path):
    (tmp_path / "run.toml").write_text("mine")
    with pytest.raises(InputError, match=r"run\.toml exists"):
        tfhybrid.init()
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]
    with pytest.raises(InputError, match="Cannot write"):
        tfhybrid.init("run.toml")
    assert len(tfhybrid.init(overwrite=True)) == 3
    assert "model.py:oscillator" in (tmp_path / "run.toml").read_text()


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("--model mine.py:mixed --dt 0.1", 1, "line 5"),
        ("--model mine.py:three --dt 0.1 --size 4", 1, "shapes     FAILED"),
        ("negative.csv --model mine.py:three --dt 0.1", 1, "first at index 2"),
        ("--model mine.py:three --dt 0.1", 0, "it gets 3 values"),
        ("--model mine.py:absent --dt 0.1", 2, "absent"),
        ("--model mine.py:three", 0, "Chose --dt"),
        ("--dt 0.1", 2, "--model"),
        ("negative.csv --model mine.py:three --size 3", 2, "not both"),
    ],
)
def test_check_says_what_is_wrong(arguments, status, words, tmp_path):
    (tmp_path / "mine.py").write_text(MODELS)
    (tmp_path / "negative.csv").write_text("time,a,b,c\n0,1,1,\n1,1,1,-1\n")
    result = shell(f"tfhybrid check {arguments}")
    assert result.exit_code == status and words in result.output, result.output
