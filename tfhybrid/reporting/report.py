"""The report of one run or of several: a single HTML page that needs nothing else."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from tfhybrid.errors import InputError
from tfhybrid.reporting import findings, panels, simulation
from tfhybrid.reporting.comparison import comparison_sections
from tfhybrid.reporting.run import Run, read_run
from tfhybrid.reporting.sections import Picture, Section, run_sections
from tfhybrid.reporting.style import as_png, new_figure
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
    runs: list[Run], paths: list[Path], out: Path | None = None, overview: bytes | None = None
) -> Path:
    """`write_report`, for runs read from `paths`. `overview` is that PNG, if it is at hand."""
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
                overview = overview or as_png(_overview(runs[0]))
                _write_figures(paths[0] / "figures", overview, sections)
        write_bytes(page, _render(runs, sections).encode("utf-8", "replace"))
    return page


def run_figures(run: Run) -> dict[str, Figure]:
    """The figures of a run's page and its overview, by the names of their files."""
    with matplotlib.style.context("default"):
        pictures = [picture for section in run_sections(run) for picture in section.pictures]
        return {"overview": _overview(run)} | {one.name: one.figure for one in pictures}


def notebook_html(run: Run) -> str:
    """The verdict, the overview and the main numbers, as a fragment of a page."""
    with matplotlib.style.context("default"):
        return template("notebook").render(
            answer=findings.answer(run),
            doubts=findings.doubts(run),
            overview=Picture("overview", _overview(run), ""),
            tables=[
                findings.baseline_table(run),
                findings.score_table([run]),
                findings.parameter_table([run]),
            ],
        )


def overview_figure(run: Run) -> Figure:
    """A row of three panels: the learning curve, the correction and the forecast error."""
    with matplotlib.style.context("default"):
        return _overview(run)


def _overview(run: Run) -> Figure:
    figure, (left, middle, right) = new_figure(3)
    if is_whole := run.has("simulation_mean"):
        simulation.simulation(left, run, 0, next(iter(simulation.experiments(run)), None))
    else:
        panels.learning_curve(left, run)
    if not panels.channels(run) and is_whole:
        simulation.residuals(middle, run)
    elif not panels.channels(run) and run.has("parameter_value"):
        panels.parameter_path(middle, run, 0)
    else:
        panels.correction_curve(middle, run)
    panels.forecast_skill(right, run)
    return figure


def _tell_apart(runs: list[Run], paths: list[Path]) -> None:
    """Name runs by more of their paths where the folders' own names are the same."""
    if len({run.name for run in runs}) < len(runs):
        with contextlib.suppress(ValueError):  # Paths on different drives share nothing.
            common = os.path.commonpath([path.resolve().parent for path in paths])
            for run, path in zip(runs, paths, strict=True):
                run.name = str(path.resolve().relative_to(common))


def _write_figures(folder: Path, overview: bytes, sections: list[Section]) -> None:
    write_bytes(folder / "overview.png", overview)
    for section in sections:
        for picture in section.pictures:
            write_bytes(folder / f"{picture.name}.png", picture.png)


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
