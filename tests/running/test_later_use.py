"""What is done with a run's model afterwards, and with a model file that is edited."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from running import common
from running.common import observations, resume, run

import tfhybrid
from tfhybrid import HybridWarning

RING = """import tensorflow as tf

def ring(x):
    return (tf.roll(x, -1, -1) - tf.roll(x, 2, -1)) * tf.roll(x, 1, -1) - x + {}
"""


def test_an_edited_model_file(unbroken, tmp_path):
    path, data = tmp_path / "mine.py", observations()
    settings = {"model": f"{path}:ring", "dt": common.DT}
    path.write_text(RING.format(9))
    folder = run("4dvar", data[:402], tmp_path / "first", **settings).path
    path.write_text(RING.format(9) + "# A comment.\n")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model has changed")
        right = resume(folder, data[402:410]).analysis["analysis"]

    # Neither the size of the file nor its time shows this edit.
    before = path.stat()
    path.write_text(RING.format(8) + "# A comment.\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    edited = run("4dvar", data, tmp_path / "edited", **settings).analysis["analysis"]
    built_in = tfhybrid.Run(unbroken("4dvar")).analysis["analysis"]
    np.testing.assert_allclose(edited, built_in, atol=1e-3)
    assert np.abs(edited - right).max() > 0.1

    with pytest.warns(HybridWarning, match="The model has changed since the run started"):
        mixed = resume(folder, data[410:])
    assert any("has changed" in text for text in mixed.summary["warnings"])
    np.testing.assert_array_equal(mixed.analysis["analysis"][0, :102], right[0, :102])


@pytest.fixture
def trained(unbroken):
    return unbroken("adaptive") / "model.keras"


def test_a_saved_hybrid_assimilates_more_like_the_true_model(trained, tmp_path):
    models = {"wrong": {}, "true": {"set": {"forcing": 9}}, "hybrid": {"model": trained}}
    wrong, true, hybrid = (
        run("4dvar", observations(), tmp_path / name, truth=common.truth(), **model).summary[
            "scores"
        ]["srmse"]
        for name, model in models.items()
    )
    assert abs(hybrid - true) < abs(hybrid - wrong)


def test_evaluate_knows_what_a_model_has_seen(unbroken, tmp_path):
    models = [unbroken("adaptive", 402)]
    given = {k: v for k, v in common.BASE.items() if k != "model"} | {"background_std": 0.25}
    given |= {"free_run": 0, "progress": False}
    with pytest.warns(HybridWarning, match="was trained on 302 of these times"):
        tfhybrid.evaluate(observations()[100:], models, out=tmp_path / "seen", **given)
    same_times = tfhybrid.evaluate(common.truth(), models, out=tmp_path / "other", **given)
    assert not same_times["warnings"]


@pytest.mark.parametrize("method", ["online", "adaptive", "offline"])
def test_a_saved_hybrid_is_trained_further(method, trained, tmp_path):
    more = {"epochs": 1, "rounds": 1, "validation_share": 0} if method == "offline" else {}
    further = run(method, observations()[:42], tmp_path, model=trained, network=None, **more)
    first, last = tfhybrid.load_model(trained).weight_vector(), further.model().weight_vector()
    assert 0 < np.linalg.norm(last - first) < 0.5 * np.linalg.norm(first)


@pytest.mark.slow
def test_a_saved_hybrid_assimilates_on_a_larger_ring(trained, tmp_path):
    """Two copies of a ring's data, side by side, must give two copies of its analyses."""
    data = observations().set_index("time")
    doubled = pd.DataFrame(np.tile(data, 2), data.index, [f"x{site}" for site in range(16)])
    given = {"model": trained, "background_std": 0.2, "tolerance": 1e-6}
    small = run("4dvar", data.reset_index(), tmp_path / "small", **given).analysis["analysis"]
    large = run("4dvar", doubled.reset_index(), tmp_path / "large", **given).analysis["analysis"]
    np.testing.assert_allclose(large, np.tile(small, 2), atol=1e-4)
