import resource

import numpy as np
import pytest
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from tfhybrid.reporting.style import as_png
from tfhybrid.storage.board import Board


def read(folder):
    # With the reader's own purging off, any repeat in the files shows.
    return EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()


def test_tensorboard_reads_every_kind_of_event(tmp_path):
    with Board(tmp_path) as board:
        board.scalars(np.arange(4), {"cost": [1.5, np.nan, np.inf, 2], "count": np.arange(4)})
        board.histogram("weights", [0.0, 1, 1, 3, np.nan], 3)
        board.histogram("zeros", np.zeros(5), 3)
        board.histogram("nothing", [np.nan], 3)
        board.image("plot", as_png(Figure((2, 1), dpi=50)), 3)
        board.hparams({"b": np.float32(0.5), "net": "cnn-c", "on": True}, {"score": 0.25})
    events = read(tmp_path)
    assert [(e.step, e.value) for e in events.Scalars("cost")] == [(0, 1.5), (3, 2)]
    assert [(e.step, e.value) for e in events.Scalars("score")] == [(3, 0.25)]
    assert events.Tags()["histograms"] == ["weights", "zeros"]
    weights = events.Histograms("weights")[0].histogram_value
    assert (weights.min, weights.max, weights.sum, sum(weights.bucket)) == (0, 3, 5, 4)
    assert (events.Images("plot")[0].width, events.Images("plot")[0].height) == (100, 50)
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert (settings["b"].number_value, settings["net"].string_value) == (0.5, "cnn-c")
    assert settings["on"].bool_value


def test_steps_carry_on_across_resumes_and_torn_writes(tmp_path):
    for session, (first, end) in enumerate([(0, 8), (5, 9), (7, 10)]):
        with Board(tmp_path, first) as board:
            board.scalars(np.arange(first, end), {"session": session})
        if session == 0:
            (path,) = tmp_path.iterdir()
            path.write_bytes(path.read_bytes()[:-7])
    series = read(tmp_path).Scalars("session")
    assert [e.step for e in series] == list(range(10))
    assert [e.value for e in series] == [0] * 5 + [1] * 2 + [2] * 3


def test_a_full_disk_raises(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError), Board(tmp_path) as board:
            board.scalars(np.arange(100), {"cost": 1.0})
            board.flush()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
