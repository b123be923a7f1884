"""What editors and type checkers see of the public names, and what a misspelling gets."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import tfhybrid

ROOT = Path(tfhybrid.__file__).parents[1]
NAMES = sorted(set(tfhybrid.__all__) - {"__version__"})
SOUND = """
from pathlib import Path
from typing import Any

import tfhybrid
from tfhybrid import {names}
from tfhybrid.extending import CycledMethod, Member, Prior


class Mine(CycledMethod):
    name = "mine"

    def prior(self, member: Member) -> Prior:
        return Prior(member.background_errors())


def show(window: dict[str, Any]) -> None:
    print(window["cost"])


def main() -> Path:
    data = tfhybrid.simulate(model="lorenz96", times=96, obs_std=1, seed=1)
    run = tfhybrid.learn(data["observations"], model="lorenz96", obs_std=1, on_window=show)
    tfhybrid.assimilate("obs.csv", model=run, obs_std=[1, 2], method=Mine(), window=4, shift=2)
    run.model().forecast(run.analysis["analysis"].values, steps=2)
    run.figures()["overview"].savefig("overview.png")
    print(tfhybrid.__version__, run.summary["status"])
    return tfhybrid.report(run.save("run"))
"""
WRONG = (
    'tfhybrid.learn("obs.csv", window="six")',
    "tfhybrid.learn(3)",
    'tfhybrid.learn("obs.csv", out=3)',
    'tfhybrid.learn("obs.csv", obs_std={"x"})',
    'tfhybrid.assimilate("obs.csv", on_window=lambda: None)',
    'tfhybrid.learn("obs.csv").model("first")',
    'tfhybrid.learn("obs.csv").sumary',
    'tfhybrid.forecast("states.csv", steps=1.5)',
    "tfhybrid.lern",
)


def test_a_sound_script_passes_strict_mypy_and_each_wrong_line_fails(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "sound.py").write_text(SOUND.format(names=", ".join(NAMES)))
    (tmp_path / "wrong.py").write_text("\n".join(("import tfhybrid", *WRONG)))
    # Silent, as it is for any installed package.
    settings = f"[mypy]\nstrict = True\nfollow_imports = silent\nmypy_path = {ROOT}\n"
    (tmp_path / "mypy.ini").write_text(settings)
    command = [sys.executable, "-m", "mypy", "sound.py", "wrong.py"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    places = {tuple(line.split(":")[:2]) for line in output.splitlines() if ": error:" in line}
    assert places == {("wrong.py", str(line + 2)) for line in range(len(WRONG))}, output


def test_the_static_names_are_the_lazy_ones():
    tree = ast.parse(Path(tfhybrid.__file__).read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If))
    static = {alias.asname: node.module for node in block.body for alias in node.names}
    assert static == {name: f"tfhybrid.{home}" for name, home in tfhybrid._HOMES.items()}


def test_importing_the_package_loads_no_large_library():
    code = "import sys, tfhybrid; print({'numpy', 'xarray', 'tensorflow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "name", [*(n for n in NAMES if n.islower() and n != "build_physics"), "Learner"]
)
def test_a_misspelt_keyword_is_answered_with_the_right_one(name):
    function = getattr(tfhybrid, name)
    parameters = inspect.signature(function).parameters.values()
    keywords = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]
    keywords += ["time_column"] * any(one.name in ("settings", "flags") for one in parameters)
    for keyword in keywords:
        with pytest.raises(tfhybrid.InputError, match=f"Did you mean {keyword}\\?"):
            function(**{keyword + keyword[-1]: 1})
