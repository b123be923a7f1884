"""Runs that are stopped or damaged within this process, and then resumed."""

import json
import os
import re
import shutil

import numpy as np
import pytest
from running import common
from running.common import (
    WINDOWS,
    assert_same,
    cli,
    contents,
    counted_windows,
    interrupted,
    resume,
    run,
)
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from tfhybrid import HybridWarning, InputError
from tfhybrid.learning import offline
from tfhybrid.methods import judging, stages
from tfhybrid.storage.checkpoints import RecordFile
from tfhybrid.storage.run_folder import RunFolder


def steps(folder, tag):
    """As they stand in the files, with none of TensorBoard's own purging."""
    files = sorted(folder.glob("events.*"))
    events = [event for path in files for event in LegacyEventFileLoader(str(path)).Load()]
    return [event.step for event in events for value in event.summary.value if value.tag == tag]


@pytest.mark.parametrize("method", ["4dvar", "online", "adaptive"])
def test_a_cycle_goes_on_where_it_stopped(method, unbroken, data_file, tmp_path):
    expected = unbroken(method)
    with interrupted(RecordFile, "append", 3):  # The records are ahead of the checkpoint.
        run(method, data_file, tmp_path)
    assert common.summary(tmp_path)["status"] == "running"
    with counted_windows() as counts, interrupted(judging, "judge", 1):
        resume(tmp_path)
    assert 0 < sum(counts) < WINDOWS
    with counted_windows() as counts:
        resume(tmp_path)
    assert not counts
    assert_same(tmp_path, expected)
    assert steps(tmp_path / "tensorboard/member-0", "cost/total") == list(range(WINDOWS))


def test_offline_goes_on_in_each_stage(unbroken, data_file, tmp_path, monkeypatch):
    expected = unbroken("offline")
    monkeypatch.setattr(offline, "REPORT_EPOCHS", 1)
    with interrupted(RecordFile, "append", 3):
        run("offline", data_file, tmp_path)
    with interrupted(offline._Progress, "report", 3):  # In the first training.
        resume(tmp_path)
    with interrupted(RecordFile, "append", 2):  # In the second cycle.
        resume(tmp_path)
    with interrupted(offline._Progress, "report", 2):
        resume(tmp_path)
    with np.load(tmp_path / "checkpoints/member-0/training-1.npz") as state:
        assert state["epochs"] == 2
    resume(tmp_path)
    assert_same(tmp_path, expected)
    board = tmp_path / "tensorboard/member-0"
    assert steps(board, "cost/total") == list(range(2 * WINDOWS))
    assert steps(board / "training", "loss/training") == list(range(1, 13))


def states_on_disk(folder, work, into):
    """Copies of a folder before each renaming or deletion: all that SIGKILL could leave."""
    copies = []

    def watched(original):
        def call(*given, **named):
            if not copies or contents(copies[-1]) != contents(folder):
                copies.append(shutil.copytree(folder, into / str(len(copies))))
            return original(*given, **named)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages, "SECONDS_BETWEEN_CHECKPOINTS", np.inf)
        for name in ("replace", "rename"):
            patch.setattr(os, name, watched(getattr(os, name)))
        work()
    return copies


def test_a_kill_while_overwriting_leaves_the_old_run_or_the_new(copy_of, unbroken, tmp_path):
    folder, data = copy_of("4dvar", 402), common.observations()[:42]
    old, new = unbroken("4dvar", 402), unbroken("4dvar", 42)
    copies = states_on_disk(folder, lambda: run("4dvar", data, folder, overwrite=True), tmp_path)
    windows = []
    for copy in copies:
        windows.append(resume(copy).summary["windows"])
        assert_same(copy, old if windows[-1] == 101 else new)
        assert [path.name for path in copy.glob(".*")] == [".lock"]
    assert windows == sorted(windows, reverse=True)
    assert set(windows) == {101, 11}


def test_a_kill_while_taking_newer_data_loses_nothing(copy_of, unbroken, tmp_path):
    folder, newer = copy_of("4dvar", 402), common.observations()[402:]
    copies = states_on_disk(folder, lambda: resume(folder, newer), tmp_path)
    assert len(copies) > 8
    for copy in copies:
        resume(copy, newer)
        assert_same(copy, unbroken("4dvar"))


def test_resuming_a_finished_run_changes_nothing(copy_of):
    folder = copy_of("adaptive")
    before, result = contents(folder), cli("resume", folder)
    assert result.exit_code == 0
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["model.keras", "posterior.nc", "analysis.nc", "summary.json"])
def test_a_damaged_result_is_written_again(name, copy_of, unbroken):
    folder = copy_of("adaptive")
    os.truncate(folder / name, 100)
    with counted_windows() as counts:
        resume(folder)
    assert not counts
    assert_same(folder, unbroken("adaptive"))


def flip(path, where):
    data = bytearray(path.read_bytes())
    data[int(where * len(data))] ^= 0xFF
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("names", "damage", "from_the_start"),
    [
        (["member-0/cycle-0.npz"], lambda path: os.truncate(path, 300), False),
        (["member-0/cycle-0.npz"], lambda path: flip(path, 0.1), False),
        (["member-0/cycle-0.bin"], lambda path: flip(path, 0.999), False),
        (["member-0/cycle-0.bin"], lambda path: os.truncate(path, 10), True),
        (["member-0/cycle-0.npz", "member-0/cycle-0.previous.npz"], lambda p: flip(p, 0.1), True),
        (["inputs.npz", "start.npz"], lambda path: os.truncate(path, 0), False),
    ],
)
def test_damage_falls_back(names, damage, from_the_start, unbroken, data_file, tmp_path):
    expected = unbroken("adaptive")
    with interrupted(stages.Stages, "save", 3):
        run("adaptive", data_file, tmp_path)
    for name in names:
        damage(tmp_path / "checkpoints" / name)
    with pytest.warns(HybridWarning, match="is damaged"), counted_windows() as counts:
        resume(tmp_path)
    assert (sum(counts) == WINDOWS) == from_the_start
    assert_same(tmp_path, expected)


def test_damaged_observations_are_never_assimilated(copy_of):
    path = copy_of("4dvar", 402) / "checkpoints/observations.nc"
    row = common.observations().to_numpy()[200, 1:].tobytes()
    flip(path, (path.read_bytes().index(row) + 1) / path.stat().st_size)
    with pytest.raises(InputError, match=r"observations\.nc, is missing or damaged"):
        resume(path.parents[1], common.observations()[402:])


@pytest.mark.parametrize("name", ["run.toml", "summary.json", "checkpoints/member-0/cycle-0.npz"])
def test_a_newer_format_is_refused_untouched(name, copy_of, data_file):
    folder = copy_of("4dvar", 402)
    path = folder / name
    if path.suffix == ".npz":
        np.savez(path, facts=json.dumps({"format_version": 99}))
    else:
        path.write_text(re.sub(r'(format_version(?: =|":) )\d+', r"\g<1>99", path.read_text()))
    before, result = contents(folder), cli("resume", folder, "--observations", data_file)
    assert result.exit_code == 2
    assert "format version 99" in result.stderr and "Upgrade" in result.stderr
    assert contents(folder) == before


def test_settings_cannot_change_midway(copy_of):
    folder = copy_of("4dvar")
    for change in ({"window": 5}, {"model": "lorenz63"}, {"obs_std": 2}, {"time_unit": "day"}):
        with pytest.raises(InputError, match="cannot change"):
            resume(folder, **change)
    text = (folder / "run.toml").read_text()
    (folder / "run.toml").write_text(text.replace("obs_std = 0.5", "obs_std = 2.0"))
    with pytest.raises(InputError, match=r"`obs_std` .* edited"):
        resume(folder)


def test_a_held_folder_is_refused(copy_of, data_file):
    folder = copy_of("4dvar")
    before = contents(folder)
    with RunFolder(folder).locked():
        for words in (
            ["resume", folder],
            common.arguments("4dvar", data_file, folder, overwrite=True),
        ):
            result = cli(*words)
            assert result.exit_code == 2 and "Another process" in result.stderr
    assert contents(folder) == before
