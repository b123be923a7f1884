"""The folders below `problem` name keywords in their messages, and the command line shows flags."""

import ast
import re
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

import tfhybrid
from tfhybrid.cli import main
from tfhybrid.keywords import with_flags
from tfhybrid.settings import OPTIONS

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
LAYERS = PROJECT["tool"]["importlinter"]["contracts"][0]["layers"]
OTHER_KEYWORDS = {"steps", "after", "out", "overwrite", "config", "format"}


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Check `dt=` and `time_unit=`.", "Check --dt and --time-unit."),
        ("The model's step is not `dt=0.0125`.", "The model's step is not --dt 0.0125."),
        ("`snapshots=True` `correction='resolvent'`", "--snapshots --correction resolvent"),
        ("Give `set={'a': VALUE, 'b': VALUE}`.", "Give --set a=VALUE --set b=VALUE."),
        ("`fill_value=[-99, 'a=9']`", "--fill-value=-99 --fill-value=a=9"),
        ("`date_format='%b %d, %Y: `%H`'`", "--date-format '%b %d, %Y: `%H`'"),
    ],
)
def test_keywords_are_shown_as_flags(message, shown):
    assert with_flags(message) == shown


@pytest.mark.parametrize(
    "message",
    [
        "Pass it again as `model`, not a=1.",
        "It has 'dt=3', '`dt=3`', 'at `dt=3` s' and \"it's `dt=3` s\".",
        "runs/`dt=3`/a.csv and `dt=3`.csv",
        "It failed at model.py, line 2:\n    return 1 / 0  # Only with `dt=3`.",
        "`dt=3` is a file.",
    ],
)
def test_the_users_own_text_stays(message, monkeypatch):
    monkeypatch.setattr("sys.argv", ["tfhybrid", "--out", "`dt=3`"] if "file" in message else [])
    assert with_flags(message) == message


def test_each_user_is_told_in_their_own_spelling(tmp_path):
    path = tmp_path / "`dt=3`.csv"
    path.write_text("time,a `dt=3` b\n0,1\n1,2\n")
    has = " 'c' is not there. It has 'time', 'a `dt=3` b'."
    with pytest.raises(tfhybrid.InputError) as fault:
        tfhybrid.read(path, variable="c")
    assert str(fault.value) == f"{path}: `variable=`{has}"
    shown = CliRunner().invoke(main, ["inspect", str(path), "--variable", "c"])
    assert shown.stderr == f"Error: {path}: --variable{has}\n"


def texts(node):
    """The strings in some code, with 1 for whatever an f-string fills in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "1" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


@pytest.mark.parametrize("folder", LAYERS[LAYERS.index("problem") + 1 :])
def test_a_folder_below_problem_names_real_keywords_and_no_flag(folder):
    for path in (Path(tfhybrid.__file__).parent / folder).rglob("*.py"):
        code = path.read_text(encoding="utf-8")
        assert not re.findall(r"(?<![-\w])--(?!tf_)[a-z][-a-z]+|\bflag\(", code), path
        assert set(re.findall(r"`([a-z_]+)=", code)) <= {*OPTIONS, *OTHER_KEYWORDS}, path
        for text in texts(ast.parse(code)) if "=" in code else ():
            assert not re.search(r"`[a-z_]+=", with_flags(text)), f"{path}: {text}"
