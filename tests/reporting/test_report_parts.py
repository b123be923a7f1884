import numpy as np
import pytest
import xarray as xr

from tfhybrid.reporting import fields, findings, panels, sampling
from tfhybrid.reporting.run import Run, read_run
from tfhybrid.reporting.style import as_png, legend, new_figure, safe_text


def run_with(**summary):
    return Run("run", {}, {"command": "learn", "status": "ok", **summary})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["_hidden", r"$\frac$", r"\$a$\frac\\$", "猫\x00\n"])
def test_any_name_can_be_drawn_in_a_legend(name):
    figure, (axes,) = new_figure()
    legend(axes, [(axes.plot([0, 1])[0], safe_text(name))])
    as_png(figure)
    assert [text.get_text() for text in axes.get_legend().texts] == [safe_text(name)]


def test_long_names_keep_both_ends():
    assert safe_text("temperature_at_station_12", 11) == "tempe…on_12"


def test_history_is_the_rms_of_the_analysed_windows_across_blocks():
    count = 3 * sampling.BLOCK
    values, status = np.tile([1.0, 7.0, 1e6], sampling.BLOCK), np.tile([0, 1, 3], sampling.BLOCK)
    data = xr.Dataset({"innovation_rms": ("time", values), "status": ("time", status)})
    history = sampling.read_history(data)
    assert len(history.windows) <= sampling.BINS
    last_start = count ** (1 - 1 / sampling.BINS)
    assert history.windows[-1] == pytest.approx((last_start + count) / 2, abs=1)
    wide = history.windows > sampling.BLOCK / 4  # Wide enough to hold as many ones as sevens.
    np.testing.assert_allclose(history.values["innovation_rms"][wide], 5, rtol=2e-3)


def test_a_sample_is_small_and_ends_at_the_last_analysis(make_run):
    def diverge(analysis, _):
        analysis["status"][0, 250] = 3
        analysis["analysis"][0, 251:] = np.nan

    folder = make_run(space={"site": np.arange(1000)}, time=np.arange(300.0), edit=diverge)
    (field,) = read_run(folder).fields
    assert field.data["time"].values.tolist() == list(range(250 - sampling.LAST_WINDOWS, 250))
    assert field.data.sizes["site"] <= sampling.MAX_POINTS
    assert field.data["site"][-1] > 990


def test_a_volume_shows_its_middle_level():
    values = np.arange(120.0).reshape(1, 2, 3, 4, 5)
    data = xr.Dataset(
        {"analysis": (("time", "variable", "z", "y", "x"), values)},
        {"variable": ["u", "v"], "z": [10, 20, 30]},
    )
    field = sampling.read_fields(data, xr.Dataset())[1]
    assert field.name == "v, z 20"
    np.testing.assert_array_equal(fields.quantities(field)["analysis"], values[0, 1, 1])


def test_a_series_takes_in_window_ends_that_no_later_window_covers():
    data = xr.Dataset(
        {"analysis": ("time", [0.0, 1, 5]), "analysis_end": ("time", [-9.0, 3, 7])},
        {"time": [0.0, 1, 5], "end_time": ("time", [2.0, 3, 7])},
    )
    _, (axes,) = new_figure()
    fields.time_series(axes, sampling.Field("x", data, (), ""))
    assert axes.lines[0].get_xydata().tolist() == [[t, t] for t in (0, 1, 3, 5, 7)]


@pytest.mark.parametrize(
    ("verdict", "tone"), [("helped", "good"), ("harmed", "bad"), ("undecided", "unsure")]
)
def test_the_answer_follows_the_evidence_unless_the_run_failed(verdict, tone):
    evidence = {"verdict": verdict, "text": "Why."}
    assert findings.answer(run_with(evidence=evidence)).tone == tone
    assert findings.answer(run_with(evidence=evidence, status="failed")).tone == "bad"


def test_harm_is_shown_as_a_ratio_since_the_reduction_is_clipped():
    scores = {"unseen_mse_physics": 2.0, "unseen_mse_hybrid": 9.0, "unseen_gain": -7.0}
    shown = findings.key_figures(run_with(scores=scores | {"unseen_reduction": -1.0}))
    assert [value for value, _ in shown] == ["4.5"]


def test_poor_coverage_and_a_worse_forecast_are_doubts():
    assert not findings.doubts(run_with(scores={"coverage_analysis": 0.9, "relative_tmse": 0.1}))
    first, second = findings.doubts(run_with(scores={"coverage_analysis": 0.4, "relative_tmse": 3}))
    assert "40%" in first
    assert "3 times" in second


@pytest.mark.parametrize(("method", "shown"), [("offline", "epochs"), ("adaptive", "form")])
def test_settings_of_other_methods_are_left_out(method, shown):
    run = Run("run", {"method": method, "epochs": 8, "form": "auto", "preliminary_windows": 0}, {})
    assert [row[0] for row in findings.setting_tables([run])[1].rows] == ["method", shown]


def test_losses_stand_at_their_own_epochs():
    run = run_with()
    run.diagnostics["training_loss"] = ("epoch", [9.0, 4.0, 1.0])
    curve = panels.progress(run)["training_loss"]
    assert dict(zip(curve.x, curve.y, strict=True)) == {1: 4, 2: 1}
