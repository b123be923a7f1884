"""A release's names, arguments and flags are still there. stored_runs/interface.py lists them."""

import itertools
import json
from pathlib import Path

import pytest
from stored_runs.interface import describe

RELEASES = sorted(Path(__file__).with_name("stored_runs").glob("interface-*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_flag_is_still_there(released):
    flags = describe()["flags"]
    for command, listed in released["flags"].items():
        assert set(listed.split("; ")) <= set(flags[command]), command


def test_every_call_is_still_accepted(released):
    calls = describe()["calls"]
    for name, listed in released["calls"].items():
        then, now = listed.split("; ") if listed else [], calls[name]
        positional = [one.split("=")[0] for one in itertools.takewhile(lambda a: a[0] != "*", then)]
        if name != "Settings":  # The manual gives it as a list of keywords.
            assert [one.split("=")[0] for one in now[: len(positional)]] == positional, name
        for argument in (one for one in then if one != "*"):
            # One that was required may have gained a default.
            assert any(argument in (one, one.split("=")[0]) for one in now), (name, argument)
        added = {one for one in now if one[0] != "*" and "=" not in one} - set(then)
        assert not added, name


def test_the_documented_readers_are_still_there():
    from tfhybrid import reading
    from tfhybrid.storage.reading import ReadOptions, read_array, read_series

    assert (ReadOptions, read_array, read_series) == (
        reading.ReadOptions,
        reading.read_array,
        reading.read_series,
    )
