"""`explain`: a run's correction as a formula, with the evidence for it."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import threadpoolctl

from tfhybrid.api.arguments import PathLike
from tfhybrid.api.outputs import require_new_file
from tfhybrid.errors import InputError
from tfhybrid.keywords import checks_keywords
from tfhybrid.progress import Progress
from tfhybrid.running.run import Run
from tfhybrid.storage.study_folder import StudyFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tfhybrid.dynamics.physics import Physics
    from tfhybrid.formulas.explanation import Curve
    from tfhybrid.formulas.model_file import CorrectedModel

MOST_TERMS = 32


@checks_keywords
def explain(
    run: Run | PathLike,
    *,
    out: PathLike | None = None,
    terms: str | Sequence[str] = (),
    library: str | Sequence[str] = (),
    degree: int | None = None,
    max_terms: int = 8,
    correct: str | Sequence[str] = (),
    member: int = 0,
    physics: Any = None,
    network: str | None = None,
    operator: Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Explanation:
    """Find the terms that the physics lacks, and test them on the run's observations.

    A regression on the network's correction proposes terms. Each candidate formula is then refitted
    to the observations, and terms are added, dropped or swapped by an extended BIC.

    Args:
        run: A finished run of any method, or its folder.
        out: A folder for formula.json, .tex, .py, .png and .html. Without it nothing is written.
        terms: Expressions to try beside the usual ones, such as "x*y/(fit(2) + x)".
        library: Expressions to try in place of the usual ones.
        degree: The highest degree of the usual monomials. By default 2 to 5, by their number.
        max_terms: The most terms in all the equations together.
        correct: The variables whose equations may get terms. By default as in the run.
        physics, network, operator: Your own code, if it has moved or came from Python.
    """
    if not 1 <= max_terms <= MOST_TERMS or (degree is not None and degree < 0):
        raise InputError(f"Give `max_terms=` from 1 to {MOST_TERMS}, and `degree=` from 0.")
    if library and degree is not None:
        raise InputError("`degree=` is for the usual terms, which `library=` replaces. Drop one.")
    run = run if isinstance(run, Run) else Run(run)
    if out is not None:
        StudyFolder(out, "explain").require_free(overwrite, "a formula")
        require_new_file(Path(out, "formula.json"), overwrite=True)
    from tfhybrid.formulas.explanation import explain_case
    from tfhybrid.formulas.from_run import case_of_run
    from tfhybrid.formulas.model_file import CorrectedModel
    from tfhybrid.problem.preparation import own_physics
    from tfhybrid.running.reopening import reopened

    problem, learned = reopened(run, member, physics, network, operator)
    case = case_of_run(problem, learned, run.analysis.isel(member=member), run.summary, member)
    chosen: dict[str, Any] = {"terms": _items(terms), "library": _items(library), "degree": degree}
    chosen["correct"] = _items(correct) or problem.settings.correct
    with threadpoolctl.threadpool_limits(1):  # The matrices are small, and more threads only spin.
        summary, curves = explain_case(case, max_terms, Progress(progress).say, **chosen)
    given = own_physics(problem.settings.sources)
    model = CorrectedModel.of(problem.physics, given, case.names, case.series, summary)
    found = Explanation({"physics": problem.physics.name, **summary}, curves, model)
    if out is not None:
        found.save(out, overwrite=overwrite)
    return found


def _items(given: str | Sequence[str]) -> list[str]:
    """Text may hold several items, parted by semicolons or by commas outside brackets."""
    items: list[str] = []
    for text in [given] if isinstance(given, str) else given:
        if not isinstance(text, str):
            raise InputError(f"A term or a variable is text, such as 'x*y', and not {text!r}.")
        depth, parts = 0, [""]
        for piece in re.split(r"([(),;\n])", text):
            depth += (piece == "(") - (piece == ")")
            if piece in (",", ";", "\n") and not depth:
                parts.append("")
            else:
                parts[-1] += piece
        items += filter(None, map(str.strip, parts))
    return items


class Explanation:
    """What `explain` found. It prints as its equations, and a notebook typesets them."""

    def __init__(self, summary: dict[str, Any], curves: list[Curve], model: CorrectedModel) -> None:
        self._summary, self._curves, self._model = summary, curves, model

    @property
    def summary(self) -> dict[str, Any]:
        """The content of formula.json: the verdict, the terms and the evidence."""
        return copy.deepcopy(self._summary)

    @property
    def terms(self) -> dict[str, list[dict[str, Any]]]:
        """For each variable, each term's `term`, `value`, `std` and `stability`."""
        return self.summary["terms"]

    @property
    def latex(self) -> str:
        """The equations, for LaTeX with amsmath."""
        lines = (line.replace(" = ", " &= ", 1) for line in self._summary["latex"])
        return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}\n"

    def physics(self) -> Physics:
        """The corrected model, for any function's `model`. Its coefficients are parameters."""
        return self._model.build()

    def figure(self) -> Figure:
        """The formula over the network's correction, and the error against the number of terms."""
        from tfhybrid.reporting.formula import overview

        return overview(self._summary, self._curves)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write formula.json, .tex, .py, .png and .html, and return the page's path."""
        from tfhybrid.reporting.formula import page
        from tfhybrid.reporting.style import as_png

        target = StudyFolder(folder, "explain", "folder")
        target.require_free(overwrite, "a formula")
        source, is_whole = self._model.source(target.path, self._summary["equations"])
        self._summary["model"] = "formula.py:model" if is_whole else None
        texts = {
            "tex": f"% f is the tendency of the physics.\n{self.latex}",
            "py": source,
            "html": page(self._summary, self._curves, self._summary["physics"]),
        }
        files = {suffix: text.encode("utf-8", "replace") for suffix, text in texts.items()}
        files["png"] = as_png(self.figure())
        # This claims the names, so that a folder that was left half written can be replaced.
        target.write_summary({"status": "running"})
        for suffix, content in files.items():
            target.write(f"formula.{suffix}", content)
        target.write_summary({"status": "ok", **self._summary})
        return target.path / "formula.html"

    def __repr__(self) -> str:
        summary = self._summary
        return "\n".join([summary["text"], *summary["equations"], *summary["remarks"]])

    def _repr_latex_(self) -> str:
        return self.latex
