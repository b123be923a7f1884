"""`tune` on a small ring. tests/slow has the paper's set-up."""

import numpy as np
import pytest
from running import common
from running.common import BASE, cli, observations, truth
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import tfhybrid
from tfhybrid import ComputationError, HybridWarning, InputError
from tfhybrid.assimilation.analysis import Analyser
from tfhybrid.assimilation.cycle import Cycle
from tfhybrid.compiling import compile_cache
from tfhybrid.running import completion, grid_points
from tfhybrid.scoring import scoring

pytestmark = pytest.mark.filterwarnings("ignore:.*edge of the grid")
GRID = {"window": [2, 4], "background_std": [0.02, 0.25, 5.0]}


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(compile_cache, "enable", lambda: None)


def tune(out, data=None, **more):
    data = observations() if data is None else data
    return tfhybrid.tune(data, out=out, progress=False, **BASE | GRID | more)


def calls_of(owner, name, monkeypatch):
    original, calls = getattr(owner, name), []
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    out = tmp_path_factory.mktemp("tuned")
    return tune(out, truth=truth()), out


def test_a_point_scores_as_a_run_of_its_own(tuned, tmp_path, monkeypatch):
    """The window of 2 is one that `tune` pads."""
    monkeypatch.setattr(completion, "write_figures_and_report", lambda *_: None)
    run = common.run("4dvar", observations(), tmp_path, window=2, background_std=0.25)
    misses = run.analysis["analysis"][0].values - truth().to_numpy()[::2, 1:]
    expected = np.sqrt(np.mean(misses**2, 1))[21:].mean()  # After a tenth of the times.
    (point,) = (p for p in tuned[0]["points"] if (p["window"], p["background_std"]) == (2, 0.25))
    assert point["srmse"] == pytest.approx(expected, rel=1e-6)


def test_only_a_best_value_on_the_edge_is_warned_of(tuned):
    summary, out = tuned
    assert summary["best"]["srmse"] == min(point["srmse"] for point in summary["points"])
    assert (summary["best"]["window"], summary["best"]["background_std"]) == (4, 0.25)
    (warning,) = summary["warnings"]
    assert "--window, 4, lies on the edge of the grid. Add larger" in warning
    assert (out / "tuning.png").read_bytes().startswith(b"\x89PNG")


def test_every_point_is_in_the_hparams_table(tuned):
    for point in tuned[0]["points"]:
        name = f"window-{point['window']}-b-{point['background_std']}"
        events = EventAccumulator(str(tuned[1] / "tensorboard" / name)).Reload()
        content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        settings = metadata.parse_session_start_info_plugin_data(content).hparams
        assert settings["background_std"].number_value == point["background_std"]
        assert events.Scalars("srmse")[0].value == pytest.approx(point["srmse"])


def test_the_unseen_score_needs_no_truth_and_no_b_a_new_program(tuned, tmp_path, monkeypatch):
    traced = calls_of(Analyser, "many", monkeypatch)
    with pytest.warns(HybridWarning, match="edge of the grid"):
        blind = tune(tmp_path, window=[3, 4], background_std=[0.03, 0.25, 4.0])
    assert blind["best"]["unseen_mse"] == min(point["unseen_mse"] for point in blind["points"])
    assert blind["points"][4].items() < tuned[0]["points"][4].items()
    assert blind["points"][3]["unseen_mse"] > 10  # So small a b loses the state.
    assert not traced


def test_withheld_observations_stand_in_for_the_truth(tuned, tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "FEWEST_WITHHELD", 100)
    cycles = calls_of(Cycle, "run", monkeypatch)
    blind = tune(tmp_path / "blind", window=4)
    assert (blind["score"], blind["best"]["background_std"]) == ("withheld_mse", 0.25)
    withheld = np.isnan(cycles[0][0].observations.values[:])
    assert withheld.sum() == withheld[::4].sum() == pytest.approx(106 * 8 / 4, rel=0.2)
    # If the analyses never saw those values, an offset in them adds its square to the score.
    data = observations()
    data.iloc[:, 1:] += 50 * withheld * (np.arange(len(data)) > 40)[:, None]
    offset = tune(tmp_path / "offset", data, window=4, background_std=0.25)["best"]
    assert offset["withheld_mse"] == pytest.approx((50 / 0.5) ** 2, rel=0.01)
    assert tune(tmp_path / "later", window=4, goal="forecast")["score"] == "unseen_mse"


def test_only_what_is_left_is_run(tuned, tmp_path, monkeypatch):
    with common.interrupted(grid_points, "store_point", 2):
        tune(tmp_path, truth=truth())
    scored = calls_of(grid_points, "score_point", monkeypatch)
    assert tune(tmp_path, truth=truth())["points"] == tuned[0]["points"]
    assert len(scored) == 4
    assert len(tune(tmp_path, truth=truth(), window=[2, 3, 4])["points"]) == 9
    assert len(scored) == 7
    wide = {"truth": truth(), "window": [2, 3, 4]}
    for change in ({"window": [2, 4]}, {"set": {"forcing": 9}}, {"data": observations()[1:]}):
        with pytest.raises(InputError, match="holds a tuning"):
            tune(tmp_path, **wide | change)
    assert len(tune(tmp_path, window=4, overwrite=True)["points"]) == 3
    assert len(list((tmp_path / "tensorboard").iterdir())) == 3


def test_a_grid_that_diverges_everywhere_is_a_failure(tmp_path):
    with pytest.raises(ComputationError, match="all over the grid"):
        tune(tmp_path, set={"forcing": 1e9})
    assert common.summary(tmp_path)["best"] is None


def test_the_command_marks_the_best(tmp_path):
    data = common.write(observations(), tmp_path / "data.csv")
    words = ["tune", *common.arguments("4dvar", data, tmp_path / "out")[1:-2]]
    result = cli(*words, "--background-std", "0.02,0.25", "--background-std", 0.03)
    assert result.exit_code == 0, result.stderr
    assert f"*{common.summary(tmp_path / 'out')['best']['unseen_mse']:.4g}" in result.stdout
    assert "--window 4 --background-std 0.25" in result.stdout
    for more in (["--background-std", "0"], ["--window", "4;6"], ["--window", 200]):
        result = cli(*words, *more)
        assert result.exit_code == 2 and more[0] in result.stderr


@pytest.mark.slow
def test_workers_give_the_same_points(tuned, tmp_path):
    assert tune(tmp_path, truth=truth(), workers=2)["points"] == tuned[0]["points"]


def test_a_tuning_that_the_first_release_stored_is_recognised(tuned):
    """That release gave this digest for the same call. A new setting must not change it."""
    digest = "18cba259486bca9b74a6e7fb3d880c2d419a67bd06e56be76c885f83a251af74"
    assert tuned[0]["fingerprint"] == digest
