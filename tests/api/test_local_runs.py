"""Runs in the local form: when it is chosen, and that it learns, resumes and refuses."""

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.interpolate
import tensorflow as tf
import xarray as xr

import tfhybrid
from tfhybrid.methods.choice import prepare, reopen
from tfhybrid.methods.forms import form_of
from tfhybrid.problem.member import Member
from tfhybrid.progress import Progress
from tfhybrid.settings import Settings

RING = {"model": "lorenz96", "obs_std": 1.0, "interval": 0.05}


def ring(sites=420, **settings):
    values = 3 * np.random.default_rng(0).normal(size=(12, sites))
    return prepare(
        "learn", Settings.of(RING | {"observations": values} | settings), Progress(False)
    )


@pytest.mark.parametrize(
    ("settings", "form", "said"),
    [
        ({"sites": 36}, "full", ""),
        ({}, "local", "so the local form"),
        ({"minimiser": "lean-lbfgs"}, "local", "has no minimiser"),
        ({"network": "cnn-a"}, "reduced", "would make the local form slow"),
        ({"form": "reduced"}, "reduced", ""),
    ],
)
def test_the_form_follows_the_size(settings, form, said):
    problem = ring(**settings)
    assert form_of(Member(problem)) == form
    assert said in " ".join(problem.remarks) if said else not problem.remarks


def test_a_run_stored_before_the_local_form_keeps_the_reduced_one():
    problem = ring()
    assert problem.settings.form == "local"
    stored = reopen("learn", problem.settings.but(form="auto"), problem.data)
    assert form_of(Member(stored)) == "reduced"


def test_an_operator_with_no_positions_takes_the_reduced_form():
    with pytest.warns(tfhybrid.HybridWarning, match="no positions cannot be localised"):
        assert ring(8, form="local", operator=np.eye(8)).settings.form == "reduced"


def test_a_run_that_cannot_fit_is_refused_with_its_estimate(monkeypatch):
    small = psutil.virtual_memory()._replace(total=1.005e9)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: small)
    for form in ("full", "local"):
        with pytest.raises(tfhybrid.InputError, match=f"the {form} form needs about 2 GB"):
            ring(form=form)
    assert form_of(Member(ring())) == "reduced"


def tendency(state, wind=1.0, heating=0.5):
    carried = wind * (tf.roll(state, 1, -1) - tf.roll(state, -1, -1)) / 2
    return (
        carried
        + 0.1 * (tf.reverse(state, [-3]) - 2 * state)
        + heating * np.sin(np.arange(12) * np.pi / 3)
    )


def test_scattered_points_of_one_variable_on_a_channel_teach_it_and_the_run_resumes(tmp_path):
    generator = np.random.default_rng(0)
    channel = tfhybrid.Physics(
        tendency,
        dt=0.5,
        shape=(2, 6, 12),
        variables=("warm", "cold"),
        periodic=(False, True),
        initial=lambda generator: generator.normal(size=(2, 6, 12)),
    )
    truth = tfhybrid.simulate(model=channel, times=78, obs_std=0.1, progress=False)["truth"]
    tables = []
    for now, field in zip(truth["time"].values, truth.values[:, 0], strict=True):
        y, x = np.random.default_rng(1).uniform(0, [[5], [11]], (2, 40))
        values = scipy.interpolate.interpn((np.arange(6), np.arange(12)), field, (y, x))
        values += 0.1 * generator.normal(size=40)
        columns = {"time": now, "variable": "warm", "y": y, "x": x, "value": values}
        tables.append(pd.DataFrame(columns))
    settings = {"model": channel, "obs_std": 0.1, "form": "local", "network": "none"}
    settings |= {"set": {"heating": 0.3}, "estimate": ["heating"], "progress": False}
    whole = tfhybrid.learn(pd.concat(tables), out=tmp_path / "whole", **settings)
    found = whole.summary["parameters"]["heating"]
    assert abs(found["value"] - 0.5) < 4 * found["std"] < 0.05

    class Stop(Exception):
        pass

    def stop(window):
        if window["window"] == 12:
            raise Stop

    with pytest.raises(Stop):
        tfhybrid.learn(pd.concat(tables), out=tmp_path / "cut", on_window=stop, **settings)
    tfhybrid.resume(tmp_path / "cut", model=channel, progress=False)
    one, other = (xr.load_dataset(tmp_path / name / "analysis.nc") for name in ("whole", "cut"))
    xr.testing.assert_equal(one, other)
    assert (one["radius"] >= 1).all()
