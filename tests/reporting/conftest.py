"""Run folders built by hand."""

import json

import numpy as np
import pytest
import tomli_w
import xarray as xr

SUMMARY = {
    "format_version": 1,
    "command": "learn",
    "method": "adaptive",
    "status": "ok",
    "data": "obs.csv: 240 times",
    "warnings": [],
    "members": [{"member": 0, "status": "ok", "converged_share": 1.0, "recoveries": 0}],
    "scores": {
        "unseen_reduction": 0.8,
        "unseen_gain": 0.4,
        "unseen_gain_error": 0.02,
        "obs_std_factor": 1.02,
        "innovation_rms": 1.1,
    },
    "evidence": {"verdict": "helped", "text": "It cut the error.", "method": "On later windows."},
}


def analysis_data(space, time):
    shape = (1, len(time), *map(len, space.values()))
    state, per_window = ("member", "time", *space), ("member", "time")
    values = np.sin(0.3 * np.indices(shape).sum(axis=0))
    noise = np.random.default_rng(0).normal(size=shape)
    ones = np.ones(shape[:2])
    return xr.Dataset(
        {
            "analysis": (state, values),
            "background": (state, values + 0.1 * noise),
            "analysis_std": (state, np.full(shape, 0.1)),
            "status": (per_window, np.zeros(shape[:2], int)),
            "innovation_rms": (per_window, ones + 3 / np.arange(1, len(time) + 1)),
            "residual_rms": (per_window, 0.9 * ones),
            "innovation_mean": (per_window, 0.01 * ones),
        },
        {"time": time, **space},
        {"format_version": 1},
    )


def diagnostics_data(space, channel):
    state, curve, skill = np.linspace(-2, 2, 9)[None], ("channel", "bin"), ("model", "lead")
    return xr.Dataset(
        {
            "curve_state": (curve, state),
            "curve_mean": (curve, -state),
            "curve_spread": (curve, np.full_like(state, 0.5)),
            "curve_low": (curve, -state - 0.25),
            "curve_high": (curve, -state + 0.25),
            "unseen_rmse": (skill, [[1.5, 2.0, 3.0], [1.1, 1.2, 1.4]]),
            "unseen_noise_rms": 1.0,
            "mean_correction": (tuple(space), np.ones([len(axis) for axis in space.values()])),
        },
        {"channel": [channel], "model": ["physics", "hybrid"], "lead": [0.1, 0.2, 0.3]},
        {"correction": "tendency"},
    )


@pytest.fixture
def make_run(tmp_path):
    """Write a run. `edit(analysis, diagnostics)` changes the data, other keywords the summary."""

    def make(name="run", space=None, time=None, channel="x", settings=(), edit=None, **summary):
        folder = tmp_path / name
        folder.mkdir(parents=True)
        document = {"format_version": 1, "command": "learn", "window": 6, **dict(settings)}
        (folder / "run.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
        (folder / "summary.json").write_text(json.dumps(SUMMARY | summary))
        space = space or {"site": np.arange(8)}
        analysis = analysis_data(space, 0.3 * np.arange(40) if time is None else time)
        diagnostics = diagnostics_data(space, channel)
        if edit:
            edit(analysis, diagnostics)
        analysis.to_netcdf(folder / "analysis.nc")
        diagnostics.to_netcdf(folder / "diagnostics.nc")
        return folder

    return make
