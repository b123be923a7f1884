"""Run files as people type and save them."""

import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from tfhybrid import InputError
from tfhybrid.cli import main
from tfhybrid.settings import Settings
from tfhybrid.storage.run_file import read_run_file, run_document, write_document

TEXT = '# Zoë\'s run\nobservations = "données.csv"\nobs-std = 0.5\nmodel = "mine.py:ring"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline, tmp_path):
    (tmp_path / "run.toml").write_text(TEXT, encoding=encoding, newline=newline)
    assert read_run_file(tmp_path / "run.toml") == {
        "observations": str(tmp_path / "données.csv"),
        "obs_std": 0.5,
        "model": f"{tmp_path / 'mine.py'}:ring",
    }


def test_the_home_folder(tmp_path):
    (tmp_path / "run.toml").write_text('truth = "~/a.csv"\nout = "~1"')
    found = read_run_file(tmp_path / "run.toml")
    assert found == {"truth": str(Path.home() / "a.csv"), "out": str(tmp_path / "~1")}


def test_a_list_of_errors_is_written_back(tmp_path):
    document = run_document("learn", Settings.of({"obs_std": (1, 0.5)}), tmp_path)
    write_document(tmp_path / "run.toml", document)
    assert read_run_file(tmp_path / "run.toml")["obs_std"] == [1, 0.5]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"window = 6\n# Zo\xeb", "Line 2 of .* is not UTF-8"),
        (b"model = lorenz96", "model = lorenz96\nWrite each setting as"),
        ("window =\u00a06".encode(), "NO-BREAK SPACE"),
        (rb'truth = "C:\Users\a.csv"', "single quotes"),
        (rb'truth = "data\new.csv"', "single quotes"),
        (b"[learn]\nwindow = 6", "`learn` in .* is a table"),
        (b"out = 2024", "`out` in .* is 2024. Give a path in quotes"),
        (b'out = ""', "Give a path"),
        (b"season = 2024-01-01", "is a date"),
        (b"obs_std = true", "Give a number"),
        (b"obs_std = 1\nobs-std = 2", "twice"),
    ],
)
def test_faults_are_named(content, words, tmp_path):
    (tmp_path / "run.toml").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_run_file(tmp_path / "run.toml")


def test_a_command_parses_its_run_file_once(tmp_path, monkeypatch):
    (tmp_path / "run.toml").write_text('model = "lorenz96"\nout = "run"\nobservations = "no.csv"')
    parsed, parse = [], tomllib.loads
    monkeypatch.setattr(tomllib, "loads", lambda text: parsed.append(text) or parse(text))
    result = CliRunner().invoke(main, ["learn", "--config", str(tmp_path / "run.toml")])
    assert "no.csv: there is no such file" in result.stderr and len(parsed) == 1
