import base64
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.text import Text

from tfhybrid.errors import InputError
from tfhybrid.reporting.report import overview_figure, write_report
from tfhybrid.reporting.run import read_run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AWKWARD = r"_<script>$\frac$猫"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data.strip())

    def after(self, text, count):
        return self.texts[self.texts.index(text) + 1 :][:count]


def figures(folder):
    return {path.stem for path in (folder / "figures").iterdir()}


def test_the_page_opens_with_the_answer_and_holds_its_figures(make_run):
    folder = make_run()
    path = write_report([folder])
    page = Page(path)
    assert path == folder / "report.html"
    order = ["The correction helped", "80% ± 4%", "suspect", "Innovation checks", "Settings"]
    assert sorted(order, key=page.text.index) == order
    assert {"overview", "learning-curve", "analysis-0", "increment-0"} <= figures(folder)
    assert all(link.startswith("data:") for link in page.links)
    embedded = {base64.b64decode(link.partition(",")[2]) for link in page.links}
    assert (folder / "figures" / "increment-0.png").read_bytes() in embedded


def test_names_stay_text_and_dates_are_drawn(make_run):
    days = np.arange("2020-01-01", "2020-01-20", dtype="M8[D]").astype("M8[ns]")
    named = {"channel": AWKWARD, "settings": {"model": AWKWARD}, "warnings": [AWKWARD]}
    folder = make_run(space={"site": [AWKWARD, "b"]}, time=days, **named)
    page = Page(write_report([folder]))
    assert "script" not in page.tags
    assert page.after("model", 1) == [AWKWARD]
    assert {"series-0", "series-1"} <= figures(folder)


def test_a_field_of_one_window_gets_maps(make_run):
    space = {"variable": ["psi"], "y": np.arange(5.0)[::-1], "x": np.arange(7)}
    folder = make_run(space=space, time=[0.0])
    write_report([folder])
    assert {"analysis-0", "increment-0", "mean-correction-0"} <= figures(folder)


def test_a_diverged_run_never_reads_as_a_success(make_run):
    def diverge(analysis, diagnostics):
        diagnostics["unseen_rmse"][0, 1:] = [1.7e308, np.inf]
        analysis["analysis"][0, 9] = 1e308
        analysis["analysis"][0, 10:] = np.nan
        analysis["innovation_rms"][0, 9:] = 1e200

    folder = make_run(status="diverged", message="Lost in window 10.", edit=diverge)
    page = Page(write_report([folder]))
    assert page.after("The run diverged", 1) == ["Lost in window 10."]
    assert "The correction helped" not in page.texts
    assert "No check found" not in page.text


def test_a_run_that_wrote_nothing_yet_and_a_damaged_file_are_reported(make_run):
    folder = make_run()
    (folder / "summary.json").unlink()
    (folder / "diagnostics.nc").unlink()
    (folder / "analysis.nc").write_bytes(b"torn")
    page = Page(write_report([folder]))
    assert "The run has not finished" in page.texts
    assert "analysis.nc is damaged" in page.text


def test_runs_compare_side_by_side(make_run, tmp_path):
    first = make_run("a/run")
    second = make_run(
        "b/run", settings={"window": 9}, scores={"innovation_rms": None}, data="other"
    )
    page = Page(write_report([first, second], tmp_path / "both.html"))
    assert page.after("What differs", 5) == ["a/run", "b/run", "window", "6", "9"]
    assert page.after("Innovation RMS / stated error", 2) == ["1.1", "–"]
    assert "different data" in page.text
    assert not (first / "figures").exists()


def test_what_cannot_be_reported_is_refused(make_run, tmp_path):
    def newer(analysis, _):
        analysis.attrs["format_version"] = 99

    run = make_run()
    for folders, out, message in (
        ([], None, "no run"),
        ([tmp_path], None, "no run.toml"),
        ([run, run], None, "--out"),
        ([run], tmp_path, "is a folder"),
        ([make_run("summary", format_version=99)], None, "Upgrade"),
        ([make_run("settings", settings={"format_version": 99})], None, "Upgrade"),
        ([make_run("analysis", edit=newer)], None, "Upgrade"),
    ):
        with pytest.raises(InputError, match=message):
            write_report(folders, out)


def test_the_overview_draws_the_stored_numbers(make_run):
    def add_truth(_, diagnostics):
        diagnostics["learned"] = [1, 2, 4]
        diagnostics["relative_tmse"] = ("learned", [0.9, 0.3, 0.05])

    learning, correction, skill = overview_figure(read_run(make_run(edit=add_truth))).axes
    assert learning.lines[0].get_xydata().tolist() == [[1, 0.9], [2, 0.3], [4, 0.05]]
    state, added = correction.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(np.abs(added + state), 0.25)
    assert [line.get_ydata()[-1] for line in skill.lines] == [3.0, 1.4, 1.0]
    assert [text.get_text() for text in skill.get_legend().texts][:2] == ["physics", "hybrid"]


def test_the_overview_says_when_nothing_was_learned(make_run):
    folder = make_run(command="assimilate")
    (folder / "diagnostics.nc").unlink()
    texts = {text.get_text() for text in overview_figure(read_run(folder)).findobj(Text)}
    assert {"Fit to new observations", "No correction was learned"} <= texts


def test_a_report_loads_neither_tensorflow_nor_pyplot(make_run):
    code = (
        "import sys; from tfhybrid.reporting.report import write_report; "
        "write_report(sys.argv[1:]); print({'tensorflow', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, make_run()]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "set()\n"
