"""The corrected model as a short Python file that `model=` accepts."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tfhybrid.dynamics.physics import Physics
from tfhybrid.formulas.corrected import with_terms
from tfhybrid.formulas.spelling import model_arguments
from tfhybrid.formulas.terms import parse
from tfhybrid.formulas.vocabulary import Vocabulary
from tfhybrid.usercode.user_code import split_spec

_IMPORTS = "from tfhybrid.extending import with_terms"


class CorrectedModel(NamedTuple):
    """The run's `physics`, how the user gave it, and the arguments that `with_terms` adds."""

    physics: Physics
    given: Any
    arguments: dict[str, Any]

    @classmethod
    def of(
        cls,
        physics: Physics,
        given: Any,
        names: Vocabulary,
        series: Sequence[str],
        summary: Mapping[str, Any],
    ) -> CorrectedModel:
        """The model of a summary whose terms are in these `names`, for the measured `series`."""
        terms, coefficients = model_arguments(summary["terms"], {*names.plain, *physics.parameters})
        fitted = {name: float(f"{one['value']:.8g}") for name, one in summary["parameters"].items()}
        entries = (entry for own in summary["terms"].values() for entry in own)
        used = {name for entry in entries for name in parse(entry["term"], names).names}
        pairs = zip(series, names.series, strict=True)
        more = [own for own, name in pairs if name in used and own not in physics.inputs]
        arguments = {
            "terms": terms,
            "coefficients": coefficients,
            "parameters": {**physics.parameters, **fitted},
            "dt": physics.dt,
        }
        if physics.options is None or physics.name == "none":  # Its data may have set these.
            arguments |= {"shape": physics.shape, "periodic": physics.periodic}
            arguments["variables"] = physics.variables or (() if names.grid else names.variables)
        arguments["inputs"] = (*physics.inputs, *more)
        arguments["scheme"] = physics.scheme if isinstance(physics.scheme, str) else None
        arguments["substeps"] = int(physics.substeps) * (physics.substeps > 1)
        return cls(physics, given, {k: v for k, v in arguments.items() if v or k == "terms"})

    def build(self) -> Physics:
        """The corrected physics."""
        return with_terms(self.physics, **self.arguments)

    def source(self, folder: Path, equations: Sequence[str]) -> tuple[str, bool]:
        """The text of a file in `folder`, and whether it can find the physics by itself."""
        imports, base = self._base(folder)
        lines = [f"{base or 'physics'},", *(f"{k}={v!r}," for k, v in self.arguments.items())]
        call = ["with_terms(", *(f"    {line}" for line in lines), ")"]
        if base:
            body = "model = " + "\n".join(call)
        else:
            about = '"""The physics came from no file, so pass it in."""'
            body = f"\ndef model(physics):\n    {about}\n    return " + "\n    ".join(call)
        about = "\n".join(
            ["The physics with the terms that `tfhybrid explain` found.\n", *equations]
        )
        return f'"""{about}\n"""\n\n{imports}{_IMPORTS}\n\n{body}\n', bool(base)

    def _base(self, folder: Path) -> tuple[str, str]:
        """What to import, and an expression for the physics, or "" if there is none."""
        if (options := self.physics.options) is not None:
            layout = "".join(f", {name}={value!r}" for name, value in options.items())
            return (
                "from tfhybrid import build_physics\n",
                f"build_physics({self.physics.name!r}{layout})",
            )
        if not (spec := self.given if isinstance(self.given, str) else _spec_of(self.given)):
            return "", ""
        where, name = split_spec(spec)
        if not Path(where).is_file():
            return "", repr(spec)
        try:
            path = Path(os.path.relpath(Path(where).resolve(), folder.resolve())).as_posix()
        except ValueError:  # On another drive.
            path = Path(where).resolve().as_posix()
        return "from pathlib import Path\n\n", f"str(Path(__file__).parent / {f'{path}:{name}'!r})"


def _spec_of(code: Any) -> str:
    """`file.py:name` for a class or function at the top of an imported file, and otherwise ""."""
    module, name = inspect.getmodule(code), getattr(code, "__name__", "")
    is_found = module and module.__name__ != "__main__" and getattr(module, name, None) is code
    return f"{file}:{name}" if is_found and (file := getattr(module, "__file__", None)) else ""
