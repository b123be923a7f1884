"""The numerical folders name keywords in their messages, and the command line shows flags."""

import re
from pathlib import Path

import pytest

import tfhybrid
from tfhybrid.cli.boundary import with_flags
from tfhybrid.settings import OPTIONS

NUMERICAL = ("dynamics", "hybrid", "assimilation", "learning", "evaluation")


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Check `dt=` and `time_unit=`.", "Check --dt and --time-unit."),
        ("Not with `dt=0.0125`.", "Not with --dt 0.0125."),
        ("`snapshots=True` `correction='resolvent'`", "--snapshots --correction resolvent"),
        ("Give `set={'a': VALUE, 'b': VALUE}`.", "Give --set a=VALUE --set b=VALUE."),
        ("Pass it again as `model`, not a=1.", "Pass it again as `model`, not a=1."),
    ],
)
def test_keywords_are_shown_as_flags(message, shown):
    assert with_flags(message) == shown


@pytest.mark.parametrize("folder", NUMERICAL)
def test_a_numerical_folder_names_real_keywords_and_no_flag(folder):
    for path in (Path(tfhybrid.__file__).parent / folder).rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.findall(r"(?<![-\w])--[a-z][-a-z]+", text), f"{path}: write `keyword=`"
        assert set(re.findall(r"`([a-z_]+)=", text)) <= {*OPTIONS, "steps", "after"}, path
