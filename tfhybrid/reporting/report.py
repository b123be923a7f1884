"""The report of one run or of several: a single HTML page that needs nothing else."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from tfhybrid.errors import InputError
from tfhybrid.reporting import findings, panels, simulation
from tfhybrid.reporting.comparison import comparison_sections
from tfhybrid.reporting.run import Run, read_run
from tfhybrid.reporting.sections import Picture, Section, picture, run_sections
from tfhybrid.reporting.style import new_figure, side_by_side
from tfhybrid.storage.atomic import write_bytes
from tfhybrid.version import __version__


def write_report(folders: Sequence[Path], out: Path | None = None) -> Path:
    """Write the page and return its path.

    One run gets `figures/*.png` and, unless `out` is given, `report.html` in its folder. Several
    are compared on a page at `out`.
    """
    paths = [Path(folder) for folder in folders]
    if not paths:
        raise InputError("There is no run to report on. Give one run folder or more.")
    if out is None and len(paths) > 1:
        raise InputError("A comparison belongs to no run's folder. Name its page with --out.")
    return write_page([read_run(path, with_fields=len(paths) == 1) for path in paths], paths, out)


def write_page(
    runs: list[Run],
    paths: list[Path],
    out: Path | None = None,
    show: Callable[[bytes], None] = lambda _: None,
) -> Path:
    """`write_report`, for runs read from `paths`. `show` is given the overview's PNG."""
    page = paths[0] / "report.html" if out is None else Path(out)
    if page.is_dir():
        raise InputError(f"{page} is a folder. Give a file such as report.html for --out.")
    with matplotlib.style.context("default"):  # The user's matplotlibrc may ask for LaTeX.
        if len(runs) > 1:
            _tell_apart(runs, paths)
            sections = comparison_sections(runs)
        else:
            sections = run_sections(runs[0])
            # A page that goes elsewhere must not need the right to write in the run's folder.
            with contextlib.nullcontext() if out is None else contextlib.suppress(OSError):
                show(_write_figures(paths[0] / "figures", runs[0], sections))
        write_bytes(page, _render(runs, sections).encode("utf-8", "replace"))
    return page


def run_figures(run: Run) -> dict[str, Figure]:
    """The figures of a run's page and its overview, by the names of their files."""
    with matplotlib.style.context("default"):
        pictures = [picture for section in run_sections(run) for picture in section.pictures]
        return {"overview": overview_figure(run)} | {one.name: one.figure for one in pictures}


def notebook_html(run: Run) -> str:
    """The verdict, the overview and the main numbers, as a fragment of a page."""
    with matplotlib.style.context("default"):
        return template("notebook").render(
            answer=findings.answer(run),
            doubts=findings.doubts(run),
            overview=Picture("overview", overview_figure(run), ""),
            tables=[
                findings.baseline_table(run),
                findings.score_table([run]),
                findings.parameter_table([run]),
            ],
        )


def overview_figure(run: Run) -> Figure:
    """A row of three panels: the learning curve, the correction and the forecast error."""
    with matplotlib.style.context("default"):
        drawings = _overview_panels(run)
        figure, row = new_figure(len(drawings))
        for axes, (draw, *arguments) in zip(row, drawings, strict=True):
            draw(axes, *arguments)
        return figure


def _overview_panels(run: Run) -> list[tuple[Any, ...]]:
    """For each panel, the function that draws it, and its arguments after the axes."""
    left: tuple[Any, ...] = (panels.learning_curve, run)
    middle: tuple[Any, ...] = (panels.correction_curve, run, 0)
    if is_whole := run.has("simulation_mean"):
        left = (simulation.simulation, run, 0, *simulation.experiments(run)[:1])
    if not panels.channels(run) and is_whole:
        middle = (simulation.residuals, run, 0)
    elif not panels.channels(run) and run.has("parameter_value"):
        middle = (panels.parameter_path, run, 0)
    skill = "truth_rmse" if run.has("truth_rmse") else "unseen_rmse"
    return [left, middle, (panels.forecast_skill, run, skill)]


def _tell_apart(runs: list[Run], paths: list[Path]) -> None:
    """Name runs by more of their paths where the folders' own names are the same."""
    if len({run.name for run in runs}) < len(runs):
        with contextlib.suppress(ValueError):  # Paths on different drives share nothing.
            common = os.path.commonpath([path.resolve().parent for path in paths])
            for run, path in zip(runs, paths, strict=True):
                run.name = str(path.resolve().relative_to(common))


def _write_figures(folder: Path, run: Run, sections: list[Section]) -> bytes:
    """Write each picture, and the overview, which is returned. Its panels are not drawn twice."""
    pictures = [one for section in sections for one in section.pictures]
    for one in pictures:
        write_bytes(folder / f"{one.name}.png", one.png)
    row = [
        next((one for one in pictures if one.drawn_by == panel), None) or picture("", "", *panel)
        for panel in _overview_panels(run)
    ]
    overview = side_by_side([one.png for one in row])
    write_bytes(folder / "overview.png", overview)
    return overview


def template(name: str) -> jinja2.Template:
    """One of this folder's pages, in which all text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tfhybrid", "reporting"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(f"{name}.html.jinja")


def _render(runs: list[Run], sections: list[Section]) -> str:
    filled = [
        one._replace(tables=[table for table in one.tables if table.rows]) for one in sections
    ]
    return template("report").render(
        runs=runs,
        sections=[section for section in filled if section.pictures or section.tables],
        answer=findings.answer,
        doubts=findings.doubts,
        key_figures=findings.key_figures,
        version=__version__,
    )
