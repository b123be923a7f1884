"""`evaluate` on a small ring whose true forcing is 9, against NumPy."""

import numpy as np
import pytest
import xarray as xr
from running import common
from running.common import BASE, WINDOW, cli, observations, truth

import tfhybrid
from tfhybrid import ComputationError, HybridWarning, InputError
from tfhybrid.compiling import compile_cache

SETTINGS = {name: value for name, value in BASE.items() if name != "model"}


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(compile_cache, "enable", lambda: None)


def forced(forcing):
    physics = tfhybrid.build_physics("lorenz96", sites=common.SITES, forcing=forcing)
    return tfhybrid.TendencyHybrid(physics)


def evaluate(models, out, data=None, **more):
    data = observations() if data is None else data
    return tfhybrid.evaluate(data, models, out=out, progress=False, **SETTINGS | more)


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    """The summary and evaluation.nc of a wrong model, the true one, and one that blows up."""
    out = tmp_path_factory.mktemp("evaluation")
    with pytest.warns(HybridWarning, match="diverged at time 0"):
        summary = evaluate(["lorenz96", forced(9), forced(1e9)], out, truth=truth())
    assert (out / "evaluation.png").read_bytes().startswith(b"\x89PNG")
    return summary, xr.load_dataset(out / "evaluation.nc")


def test_forecasts_from_true_states_score_as_in_numpy(judged):
    summary, data = judged
    states = true = truth().to_numpy()[:, 1:]
    for lead in range(1, 4 * WINDOW + 1):
        states = common.step(states[:-1], forcing=8)
        errors = np.sqrt(np.mean((states - true[lead:]) ** 2, 1))
        found = data.isel(model=0, lead=lead - 1)
        assert found["lead"] == pytest.approx(lead * common.DT)
        assert found["skill_from_truth"] == pytest.approx(errors.mean(), rel=1e-9)
        assert found["skill_from_truth_spread"] == pytest.approx(errors.std(), rel=2e-3)
        if lead == WINDOW:
            assert summary["models"][0]["scores"]["tmse"] == pytest.approx(np.mean(errors**2))


def test_the_true_model_wins_and_has_the_truths_climate(judged):
    summary, data = judged
    wrong, right = (model["scores"] for model in summary["models"][:2])
    assert wrong["relative_tmse"] == 1 and right["relative_tmse"] < 1e-4
    assert right["srmse"] < wrong["srmse"] and right["unseen_mse"] < wrong["unseen_mse"]
    assert (data["skill"][1] < data["skill"][0]).all()
    true = truth().to_numpy()[:, 1:]
    assert data["reference_variance"].item() == pytest.approx(true.var())
    assert data["free_variance"][1].item() == pytest.approx(true.var(), rel=0.1)
    assert data["free_variance"][0] < data["free_variance"][1]
    assert 0 < data["lyapunov"][0] < data["lyapunov"][1]


def test_a_model_that_blows_up_has_no_good_score(judged):
    summary, data = judged
    assert list(data["status"].values) == ["ok", "ok", "diverged"]
    assert list(data["bounded"].values) == [1, 1, 0]
    assert all(np.isinf(data[name][2]).all() for name in ("tmse", "srmse", "unseen_mse", "skill"))
    assert summary["status"] == "ok" and len(summary["warnings"]) == 1


def test_the_truth_changes_no_choice(judged, tmp_path):
    blind = evaluate(["lorenz96"], tmp_path, free_run=0)["models"][0]
    assert set(blind["scores"]) == {"unseen_mse", "unseen_mse_error", "background_std"}
    assert blind["scores"].items() <= judged[0]["models"][0]["scores"].items()
    assert blind["free_run"] is None


def test_precise_observations_get_a_b_beyond_the_usual_ones(tmp_path):
    data = truth()
    data.loc[::2, ["x0", "x2", "x4", "x6"]] = data.loc[1::2, ["x1", "x3", "x5", "x7"]] = np.nan
    chosen, usual = (
        evaluate(["lorenz96"], tmp_path / str(b), data, obs_std=0.01, background_std=b, free_run=0)
        for b in (None, 0.01)
    )
    chosen, usual = chosen["models"][0]["scores"], usual["models"][0]["scores"]
    assert chosen["background_std"] > 0.01 and chosen["unseen_mse"] < usual["unseen_mse"]


def test_no_sound_model_is_a_failure(tmp_path):
    with pytest.warns(HybridWarning), pytest.raises(ComputationError, match="every model"):
        evaluate([forced(1e9)], tmp_path)
    assert common.summary(tmp_path)["status"] == "failed"


def test_the_command(tmp_path):
    data, out = common.write(observations(), tmp_path / "data.csv"), tmp_path / "out"
    words = ["evaluate", *common.arguments("4dvar", data, out)[1:-2], "--background-std", 0.2]
    result = cli(*words, "--set", "forcing=9")
    assert result.exit_code == 0, result.stderr
    score = common.summary(out)["models"][0]["scores"]["unseen_mse"]
    assert 1 < score < 2  # The true model adds little to the noise.
    assert f"{score:.4g} ±" in result.stdout and "Leading Lyapunov exponent" in result.stdout
    before = common.contents(out)
    for command, remedy in (
        (words, "--overwrite"),
        (["resume", out], "same `tfhybrid evaluate` command"),
        (common.arguments("4dvar", data, out, overwrite=True), "another --out"),
    ):
        result = cli(*command)
        assert result.exit_code == 2 and remedy in result.stderr
    assert common.contents(out) == before
    assert cli(*words, "--overwrite").exit_code == 0
    assert common.summary(out)["models"][0]["scores"]["unseen_mse"] > score


@pytest.mark.parametrize(
    ("models", "settings", "words"),
    [
        ([], {}, "one model or more"),
        (["lorenz96"], {"leads": 0}, "--leads"),
        (["lorenz96"], {"free_run": float("nan")}, "--free-run"),
        (["lorenz96"], {"free_run": 1e12}, "Shorten --free-run"),
        (["lorenz96"], {"window": 400}, "too few"),
        (["lorenz96", "absent.keras"], {}, "absent.keras"),
    ],
)
def test_bad_input_writes_nothing(models, settings, words, tmp_path):
    with pytest.raises(InputError, match=words):
        evaluate(models, tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()
