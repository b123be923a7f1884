"""The folder of a reproduction. Made-up numbers stand in for the computations."""

import csv
import json
import zlib

import numpy as np
import pytest
import scipy.stats
from click.testing import CliRunner
from PIL import Image

from tfhybrid import HybridWarning, InputError, reproduce
from tfhybrid.cli import main
from tfhybrid.experiments.paper import trials
from tfhybrid.experiments.paper.claims import CLAIMS
from tfhybrid.experiments.paper.scales import SCALES


class Computer:
    def __init__(self):
        self.calls, self.stop_at, self.diverges = [], None, lambda given: False

    def __call__(self, kind, given):
        if len(self.calls) == self.stop_at:
            raise KeyboardInterrupt
        self.calls.append((kind, given))
        score = np.inf if self.diverges(given) else 0.2 + 0.1 * given["repetition"]
        if kind == "skill":
            curve = np.linspace(0, 1, 17)
            return {"skill": curve, "spread": curve / 9, "variability": 3.5, "physical_tmse": 0.3}
        if kind == "tuned":
            return {"srmse": score, "b": 0.5, "errors": np.full(5, score)}
        if kind == "online":
            marks = given["marks"]
            return {"errors": np.full(marks[-1], score), "tmse": score / np.array(marks)}
        return {"tmse": score, "weights": [zlib.crc32(repr(given).encode())]}


@pytest.fixture
def computer(monkeypatch):
    monkeypatch.setattr(trials, "perform", Computer())
    return trials.perform


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_every_figure_is_drawn_and_every_claim_judged(computer, tmp_path):
    result = CliRunner().invoke(main, ["reproduce", "--scale", "standard", "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    assert "CPU-minutes" in result.stderr
    assert "N = 2 beats N = 1" in result.stdout
    assert len(table(tmp_path / "claims.csv")) == len(CLAIMS)
    for number in range(1, 9):
        (picture,) = tmp_path.glob(f"{number}-*.png")
        assert len(Image.open(picture).getcolors()) > 10
        assert table(picture.with_suffix(".csv"))
    row = table(tmp_path / "3-training-size.csv")[0]
    scores = 0.2 + 0.1 * np.arange(SCALES["standard"].repetitions)
    found = [float(row[name]) for name in ("mean", "standard_error", "runs")]
    assert found == pytest.approx([scores.mean(), scipy.stats.sem(scores), len(scores)], 1e-5)


def test_an_interrupted_run_goes_on_and_redoes_nothing(computer, tmp_path):
    reproduce("wilks", out=tmp_path / "whole")
    whole, computer.calls, computer.stop_at = computer.calls, [], 5
    assert {kind for kind, _ in whole} == {"wilks", "skill", "tuned"}
    with pytest.raises(KeyboardInterrupt):
        reproduce("wilks", out=tmp_path / "broken")
    computer.stop_at = None
    reproduce("wilks", out=tmp_path / "broken")
    reproduce(1, out=tmp_path / "broken")  # Its tasks are among those of Wilks' figure.
    assert repr(computer.calls) == repr(whole)
    assert table(tmp_path / "broken/2-wilks.csv") == table(tmp_path / "whole/2-wilks.csv")


def test_a_damaged_task_is_run_again(computer, tmp_path):
    reproduce(1, out=tmp_path)
    computer.calls.clear()
    (tmp_path / "tasks/skill-physics-r1.npz").write_bytes(b"PK")
    with pytest.warns(HybridWarning, match="skill-physics-r1"):
        reproduce(1, out=tmp_path)
    assert [(kind, given["repetition"]) for kind, given in computer.calls] == [("skill", 1)]


def test_a_diverged_run_is_counted(computer, tmp_path):
    computer.diverges = lambda given: given["model"] == "true" and given["repetition"] == 1
    with pytest.warns(HybridWarning, match="2 of 12 tasks diverged"):
        claims = reproduce(1, out=tmp_path)
    rows = [row for row in table(tmp_path / "1-baseline.csv") if row["diverged"] == "1"]
    assert [(row["x"], row["mean"]) for row in rows] == [("2", "0.2"), ("6", "0.2")]
    assert "1 of 2 diverged" in claims[-1].figure


def test_the_cost_of_the_paper_scale_comes_before_any_work(computer, tmp_path, capsys):
    computer.stop_at = 0
    with pytest.raises(KeyboardInterrupt):
        reproduce(scale="paper", out=tmp_path)
    assert "CPU-hours" in capsys.readouterr().err


def test_other_folders_and_names_are_refused(computer, tmp_path):
    out = tmp_path / "quick"
    reproduce(1, out=out)
    with pytest.raises(InputError, match="Give --scale quick"):
        reproduce(1, scale="standard", out=out)
    with pytest.raises(InputError, match="no reproduction"):
        reproduce(1, out=tmp_path)
    with pytest.raises(InputError, match="is a file"):
        reproduce(1, out=out / "claims.csv")
    with pytest.raises(InputError, match="no experiment '9'"):
        reproduce("9", out=out)
    marker = out / "reproduction.json"
    marker.write_text(json.dumps(json.loads(marker.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        reproduce(1, out=out)


def test_the_true_models_b_is_tuned_once_for_all_repetitions(computer, tmp_path):
    reproduce(1, scale="standard", out=tmp_path)
    calls = [g for kind, g in computer.calls if g["model"] == "true" and g["window"] == 6]
    first, *others = ((given["tunes"], given["first_std"]) for given in calls)
    assert first[0]
    assert first[1] != 0.5
    assert set(others) == {(False, 0.5)}
