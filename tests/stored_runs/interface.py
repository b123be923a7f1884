"""Print the public interface of a checked-out release as JSON, for later releases to keep to.

python tests/stored_runs/interface.py > tests/stored_runs/interface-VERSION.json
"""

import inspect
import json
import re
from pathlib import Path

import click

import tfhybrid
from tfhybrid.cli import main


def arguments(function):
    """Each named argument as "name", or "name=default". Those after "*" are keywords only."""
    found = []
    for one in inspect.signature(function).parameters.values():
        if one.kind is one.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        default = "" if one.default is one.empty else f"={one.default!r}"
        found.append("**" if one.kind is one.VAR_KEYWORD else one.name + default)
    return found


def describe():
    """The arguments of each public function and method, and the flags of each command."""
    calls, flags = {}, {}
    for name in tfhybrid.__all__:
        value = getattr(tfhybrid, name)
        is_call = callable(value) and not (isinstance(value, type) and issubclass(value, Exception))
        calls[name] = arguments(value) if is_call else []
        for owner in getattr(value, "__mro__", ()):
            for key, member in vars(owner).items():
                if owner.__module__.startswith("tfhybrid") and key[0] != "_":
                    found = arguments(member) if inspect.isfunction(member) else []
                    calls.setdefault(f"{name}.{key}", found)
    context = click.Context(main)
    for name in main.list_commands(context):
        parameters = main.get_command(context, name).params
        flags[name] = [text for one in parameters for text in (*one.opts, *one.secondary_opts)]
    return {"calls": calls, "flags": flags}


if __name__ == "__main__":
    found, docs = describe(), Path(tfhybrid.__file__).parents[1] / "docs"
    manual = "".join(page.read_text() for page in docs.glob("*.md"))
    for name in list(found["calls"]):  # Only the members that the manual names are promised.
        if "." in name and not re.search(rf"[.`]{name.split('.')[1]}\b", manual):
            del found["calls"][name]
    print(json.dumps({k: {n: "; ".join(v) for n, v in found[k].items()} for k in found}, indent=1))
