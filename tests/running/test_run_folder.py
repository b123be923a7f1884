"""Repeating a run, replacing one, and what a failed one leaves."""

import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from running import common
from running.common import arguments, assert_same, cli, contents, observations, resume, run

import tfhybrid
from tfhybrid.assimilation import cycle


def test_a_run_file_repeats_its_run_from_anywhere(unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common.write(observations()[:402], tmp_path / "first.csv")
    assert cli(*arguments("adaptive", "first.csv", "run")).exit_code == 0
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert cli("learn", "--config", "../run/run.toml", "--out", "again").exit_code == 0
    assert_same(tmp_path / "elsewhere/again", tmp_path / "run")
    (tmp_path / "first.csv").unlink()
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    resume(moved, observations()[402:])
    assert cli("learn", "--config", "../moved/run.toml", "--out", "long").exit_code == 0
    assert_same(tmp_path / "elsewhere/long", unbroken("adaptive"))
    # The observations are now a file of the very run that is replaced.
    assert (
        cli("learn", "--config", moved / "run.toml", "--out", moved, "--overwrite").exit_code == 0
    )
    assert_same(moved, unbroken("adaptive"))


def test_the_seed_decides_the_numbers(unbroken, data_file, tmp_path):
    assert_same(run("online", data_file, tmp_path / "0", seed=0).path, unbroken("online"))
    other = run("online", data_file, tmp_path / "1", seed=1).model().weight_vector()
    assert not np.allclose(other, tfhybrid.Run(unbroken("online")).model().weight_vector())


@pytest.fixture
def lived_in(copy_of, data_file):
    """A run folder with the user's own files in it."""
    folder = copy_of("online")
    shutil.copy(data_file, folder / "mine.csv")
    (folder / "figures").mkdir()
    (folder / "figures/mine.svg").write_text("<svg/>")
    (folder / "mine.py").write_text("def broken(x):\n    return x[..., :3]\n")
    return folder


def test_a_faulty_command_overwrites_nothing(lived_in, monkeypatch):
    before, data = contents(lived_in), lived_in / "mine.csv"

    def refused(data, **settings):
        result = cli(*arguments("online", data, lived_in, **settings))
        assert result.exit_code == 2, result.stderr
        assert {k: v for k, v in contents(lived_in).items() if k.suffix != ".pyc"} == before
        return result.stderr

    assert "already holds a run" in refused(data)
    refused(lived_in / "absent.csv", overwrite=True)
    refused(data, overwrite=True, model=f"{lived_in}/mine.py:broken", dt=0.05)
    refused(data, overwrite=True, model=lived_in / "model.keras", estimate="absent")
    refused(data, overwrite=True, members=2, truth=lived_in / "summary.json")
    monkeypatch.setattr(cycle, "MOST_STORED_VALUES", 1)  # Met only once the cycle starts.
    assert "too many to keep" in refused(data, overwrite=True, model=lived_in / "model.keras")


def test_a_run_can_be_replaced_by_one_from_its_own_files(lived_in, tmp_path):
    first, mine = (
        tfhybrid.load_model(lived_in).weight_vector(),
        (lived_in / "mine.csv").read_bytes(),
    )
    settings = {"model": lived_in / "model.keras", "network": None}
    run("online", lived_in / "mine.csv", lived_in, overwrite=True, **settings)
    start = tfhybrid.load_model(lived_in / "checkpoints/start.keras").weight_vector()
    np.testing.assert_array_equal(start, first)
    assert (lived_in / "mine.csv").read_bytes() == mine
    assert (lived_in / "figures/mine.svg").exists()
    again = tfhybrid.learn(config=lived_in / "run.toml", out=tmp_path / "again", progress=False)
    assert_same(again.path, lived_in)


@pytest.mark.parametrize("name", ["summary.json", "run.toml", "model.keras", "checkpoints/mine.pt"])
def test_files_that_only_look_like_a_run_are_kept(name, data_file, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    result = cli(*arguments("4dvar", data_file, tmp_path, overwrite=True))
    assert result.exit_code == 2 and "not part of a run" in result.stderr
    assert list(contents(tmp_path).values()) == [b"{}"]


def two_members(rows):
    """The second has values in window 102 that no model survives."""
    data = observations()
    values = np.stack([data.to_numpy()[:, 1:]] * 2)
    values[1, 408:412] *= 1e200
    coords = {"time": data["time"].to_numpy()}
    return xr.DataArray(values, coords, ("member", "time", "site"), "observations")[:, rows]


def test_a_member_diverges_on_newer_data(unbroken, tmp_path):
    folder = run("online", two_members(slice(402)), tmp_path / "run").path
    earlier = (folder / "model-member-1.keras").read_bytes()
    two_members(slice(402, None)).to_netcdf(tmp_path / "newer.nc")
    for more in (["--observations", tmp_path / "newer.nc"], []):
        result = cli("resume", folder, *more)
        assert result.exit_code == 1
        assert "Member 1: Diverged in window 102 (time 20.4). Try" in result.stderr
    summary, analysis = common.summary(folder), tfhybrid.Run(folder).analysis["analysis"].values
    assert summary["status"] == "diverged"
    assert [member["status"] for member in summary["members"]] == ["ok", "diverged"]
    assert [member["windows"] for member in summary["members"]] == [106, 102]
    assert summary["windows"] == 106
    alone = tfhybrid.Run(unbroken("online")).analysis["analysis"].values
    np.testing.assert_array_equal(analysis[0], alone[0])
    assert np.isfinite(analysis[1, :102]).all() and np.isnan(analysis[1, 103:]).all()
    assert [path.name for path in folder.glob("*.keras")] == ["model.keras"]
    assert (folder / "checkpoints/member-1/before-divergence.keras").read_bytes() == earlier


def test_nothing_says_ok_after_the_only_member_diverges(copy_of):
    folder, data = copy_of("adaptive", 402), observations()[402:]
    data.loc[408:411, "x0":] *= 1e200
    with pytest.raises(tfhybrid.ComputationError, match="window 102"):
        resume(folder, data)
    assert '"ok"' not in (folder / "summary.json").read_text()
    assert not any((folder / n).exists() for n in ("model.keras", "posterior.nc", "diagnostics.nc"))
    summary, status = common.summary(folder), tfhybrid.Run(folder).analysis["status"][0]
    assert (summary["windows"], summary["planned_windows"]) == (102, 106)
    assert status[101:104].values.tolist() == [0, 3, -1]
    assert status["time"][102] == 20.4


def test_analyses_that_are_finite_but_absurd_are_no_success(copy_of):
    folder, data = copy_of("4dvar", 402), observations()[402:412]
    data.loc[408:, "x0":] += 300 * np.random.default_rng(0).normal(size=(4, common.SITES))
    with pytest.raises(tfhybrid.ComputationError, match=r"window 102 \(time 20.4\).*--outlier"):
        resume(folder, data)
    assert common.summary(folder)["windows"] == 102
    assert np.isfinite(tfhybrid.Run(folder).analysis["analysis"]).all()


def test_a_loss_that_turns_nan_keeps_the_best_weights(data_file, tmp_path):
    result = cli(*arguments("offline", data_file, tmp_path, learning_rate=1e6))
    assert result.exit_code == 1 and "--learning-rate" in result.stderr
    assert common.summary(tmp_path)["status"] == "failed"
    kept = tfhybrid.load_model(tmp_path).weight_vector()
    with np.load(tmp_path / "checkpoints/member-0/training-0.npz") as state:
        np.testing.assert_array_equal(kept, state["best_weights"])
    assert np.abs(kept).max() < 10
    assert cli("resume", tmp_path).exit_code == 1


def test_too_few_windows_to_split(tmp_path):
    data = common.write(observations()[:9], tmp_path / "short.csv")
    result = cli(*arguments("offline", data, tmp_path / "run"))
    assert result.exit_code == 2 and "--validation-share 0" in result.stderr
    assert not (tmp_path / "run").exists()


def test_analysis_file_describes_itself(tmp_path):
    table = observations()[:42].set_index("time").rename_axis(columns="site")
    data = xr.DataArray(table, name="observations", attrs={"units": "m s-1"})
    with xr.open_dataset(run("adaptive", data, tmp_path).path / "analysis.nc") as found:
        assert found["analysis"].dims == ("member", "time", "site")
        assert list(found["site"].values) == list(table.columns)
        np.testing.assert_array_equal(found["analysis_end"]["end_time"], [*table.index[3::4], 2.05])
        assert all("long_name" in variable.attrs for variable in found.variables.values())
        assert (found["analysis"].units, found["cost"].units) == ("m s-1", "1")
        assert found.source == f"tfhybrid {tfhybrid.__version__}"
        assert (found.model, found.method, found.format_version) == ("lorenz96", "adaptive", 2)
    if shutil.which("ncdump") is None:
        pytest.skip("ncdump is not installed")
    header = subprocess.check_output(["ncdump", "-h", tmp_path / "analysis.nc"], text=True)
    for line in ('analysis:units = "m s-1"', 'analysis_end:coordinates = "end_time"', ":history"):
        assert line in header
