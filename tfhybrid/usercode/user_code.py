"""The user's own physics and networks, named as `file.py:name` or `package.module:name`."""

from __future__ import annotations

import ast
import contextlib
import hashlib
import importlib.util
import inspect
import linecache
import re
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

from tfhybrid import backend
from tfhybrid.dynamics.arguments import arguments
from tfhybrid.dynamics.catalogue import as_physics, build_physics
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError, blame_user_code

# Each file's or module's latest version: its source, and the module made from it.
_modules: dict[Path | str, tuple[bytes, ModuleType]] = {}
# In a worker: folders with copies of the files that it cannot read as their sender did.
_copies: dict[Path, tempfile.TemporaryDirectory[str]] = {}


def load_object(spec: str) -> Any:
    """The object that `file.py:name` or `package.module:name` names.

    A file is run once for each version of its text, and may import the files beside it.
    """
    where, name = split_spec(spec)
    return _attribute(_module(where, name), where, name)


def load_physics(spec: str) -> Physics:
    """A built-in model by its name, or the user's by `file.py:name` or `package.module:name`."""
    if ":" not in spec and not _is_file(spec):
        return build_physics(spec)
    where, name = split_spec(spec)
    file_name = re.split(r"[\\/]", where)[-1]
    found, (owner, _, method) = load_object(spec), name.rpartition(".")
    if owner and [argument.name for argument in arguments(found)[:1]] == ["self"]:
        return as_physics(load_object(f"{where}:{owner}"), f"{file_name}:{name}", method)
    return as_physics(found, f"{file_name}:{name}")


def load_network(source: Any, physics: Physics, *, seed: int = 0, extra_inputs: int = 0) -> Any:
    """The user's network as a fresh, built, float64 `keras.Model`.

    Args:
        source: A Keras model, a subclass of `keras.Model`, a function that returns a model, or the
            `file.py:name` of any of these. A function or class that needs an argument, or has one
            called `physics`, gets the physics.
        seed: Draws the initial weights. A built model that is given as an object keeps its own.
        extra_inputs: The number of predictors beside the state.
    """
    found = load_object(source) if isinstance(source, str) else source
    keras = backend.load("keras")
    from tfhybrid.usercode.user_networks import make_network

    name = source if isinstance(source, str) else getattr(source, "__name__", "The network")
    if isinstance(source, str) and isinstance(found, keras.Model):
        # Its weights were drawn as the file ran, so only running it again can seed them.
        found = _rerunner(source)
    return make_network(found, name, physics, seed, extra_inputs)


def loaded_modules() -> list[ModuleType]:
    """The modules that the user has named so far."""
    return [module for _, module in _modules.values()]


def loaded_files() -> dict[str, dict[str, bytes]]:
    """For each file that the user has named: its text, and that of the modules loaded beside it."""
    files = {}
    for path, (source, _) in _modules.items():
        if isinstance(path, Path):
            files[str(path)] = _loaded_siblings(path.parent) | {path.name: source}
    return files


def _loaded_siblings(folder: Path) -> dict[str, bytes]:
    found = {}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        stem = str(folder.joinpath(*name.split("."))) if str(file).startswith(str(folder)) else ""
        ours = name.split(".")[0] == "tfhybrid"
        if not ours and file in (f"{stem}.py", str(Path(stem, "__init__.py"))):
            with contextlib.suppress(OSError):
                found[Path(file).relative_to(folder).as_posix()] = Path(file).read_bytes()
    return found


def receive_files(files: dict[str, dict[str, bytes]]) -> None:
    """Let another process's `loaded_files` stand for any that are missing or different here."""
    for where, texts in files.items():
        path = Path(where)
        if _holds(path.parent, texts):
            _copies.pop(path, None)
        elif path not in _copies or not _holds(Path(_copies[path].name), texts):
            _copies[path] = tempfile.TemporaryDirectory(prefix="tfhybrid-code-")
            for name, text in texts.items():
                copy = Path(_copies[path].name, name)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(text)


def _holds(folder: Path, texts: dict[str, bytes]) -> bool:
    try:
        return all((folder / name).read_bytes() == text for name, text in texts.items())
    except OSError:
        return False


def split_spec(spec: str) -> tuple[str, str]:
    """The file or module, and the name. The last colon counts, since a drive letter has one too."""
    where, _, name = spec.rpartition(":")
    if where and all(part.isidentifier() for part in name.split(".")):
        return where, name
    where = spec.removesuffix(":")
    defined = _listing(where, _defined_names(_parse(where)[1])) if Path(where).is_file() else ""
    raise InputError(f"{spec} names no object. Give file.py:name or package.module:name.{defined}")


def _is_file(where: str) -> bool:
    return where.lower().endswith(".py") or "/" in where or "\\" in where


def _module(where: str, name: str) -> ModuleType:
    if not _is_file(where):
        _modules[where] = b"", _import(where)
        return _modules[where][1]
    if Path(where) in _copies:
        where = str(Path(_copies[Path(where)].name, Path(where).name))
    source, tree = _parse(where)
    path = Path(where).expanduser().resolve()
    if path in _modules and _modules[path][0] == source:
        return _modules[path][1]
    if not _may_define(tree, name.split(".")[0]):
        raise _no_such_name(where, name, _defined_names(tree))
    backend.load("tensorflow")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # Last, so that a sibling never hides a library.
    importlib.invalidate_caches()
    module = _run(path, source, f"_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    _modules[path] = source, module
    return module


def _parse(where: str) -> tuple[bytes, ast.Module]:
    try:
        source = Path(where).expanduser().read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {where}. Check the path before the colon.") from None
    except OSError as error:
        raise InputError(f"Cannot read {where}: {error.strerror}. Give a Python file.") from None
    with blame_user_code(where):
        return source, ast.parse(source, where)


def _run(path: Path, source: bytes, name: str, package: str | None = None) -> ModuleType:
    """Execute a user's file as a module, from its text: cached bytecode can be stale."""
    module = ModuleType(name)
    module.__file__, module.__package__ = str(path), package
    linecache.cache.pop(str(path), None)
    sys.modules[name] = module  # Dataclasses look their module up.
    try:
        with blame_user_code(path.name):
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except SystemExit:
        raise InputError(
            f"{path.name} exits when it is imported. Put its script under "
            '`if __name__ == "__main__":`.'
        ) from None
    return module


def _import(where: str) -> ModuleType:
    missing = InputError(
        f"There is no module {where!r}. Install it, or name a file as {where}.py:name."
    )
    top = where.split(".")[0]
    if not all(part.isidentifier() for part in where.split(".")):
        raise missing
    if top not in sys.modules and importlib.util.find_spec(top) is None:
        raise missing
    backend.load("tensorflow")
    with blame_user_code(where):
        try:
            return importlib.import_module(where)
        except ModuleNotFoundError as error:
            if f"{where}.".startswith(f"{error.name}."):
                raise missing from None
            raise


def _rerunner(spec: str) -> Any:
    where, name = split_spec(spec)
    module = _module(where, name)
    path = Path(getattr(module, "__file__", None) or "")

    def run_again() -> Any:
        if not path.is_file() or not (_is_file(where) or path.suffix == ".py"):
            return _attribute(module, where, name)
        again = _run(path, path.read_bytes(), f"{module.__name__}_again", module.__package__)
        return _attribute(again, where, name)

    return run_again


def _attribute(module: ModuleType, where: str, name: str) -> Any:
    found: Any = module
    for part in name.split("."):
        if not hasattr(found, part):
            names = [key for key, value in vars(module).items() if not inspect.ismodule(value)]
            raise _no_such_name(where, name, names)
        found = getattr(found, part)
    return found


def _may_define(tree: ast.Module, name: str) -> bool:
    """False only where running the file is sure not to define `name`."""
    dynamic = {"*", "globals", "locals", "vars", "exec", "setattr", "__getattr__"}
    for node in ast.walk(tree):
        words = {getattr(node, field, None) for field in ("id", "name", "asname")}
        if words & {name, *dynamic}:
            return True
    return False


def _defined_names(tree: ast.Module) -> list[str]:
    names = []
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names += [target.id for target in targets if isinstance(target, ast.Name)]
    return names


def _listing(where: str, names: list[str]) -> str:
    public = [name for name in dict.fromkeys(names) if not name.startswith("_")]
    return f" {where} defines: {', '.join(public[:30]) or 'nothing'}."


def _no_such_name(where: str, name: str, names: list[str]) -> InputError:
    return InputError(f"There is no {name!r} in {where}.{_listing(where, names)}")
