"""The manual's snippets run, its commands and flags exist, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import tfhybrid
from tfhybrid.cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (not run|file): ([^\n]*) -->\n)?```(sh|python)\n(.*?)```", re.S)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def command_lines(code):
    return [shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()]


def run_shell(code):
    """In this process where possible, which shares the compiled programs."""
    lines = [words for words in command_lines(code) if words]
    if any(words[0] != "tfhybrid" for words in lines):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run(["bash", "-ec", code], check=True, env=os.environ | {"PATH": path})
        return
    for words in lines:
        result = CliRunner().invoke(main, words[1:])
        assert result.exit_code == 0, f"{words}\n{result.output}"


@each_page
def test_the_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for mark, note, language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            program = compile(code, page.name, "exec")
        if mark == "file":
            Path(note).write_text(code)
        elif not mark and language == "python":
            exec(program, names)
        elif not mark:
            run_shell(code)


@each_page
def test_the_commands_and_flags_exist(page):
    text, context = page.read_text(), click.Context(main)
    for _, _, language, code in BLOCK.findall(text):
        for words in command_lines(code) if language == "sh" else ():
            if words[:1] == ["tfhybrid"]:
                main.get_command(context, words[1]).make_context(words[1], words[2:])
    commands = [main.get_command(context, name) for name in COMMANDS]
    flags = {flag for c in commands for p in c.params for flag in (*p.opts, *p.secondary_opts)}
    assert set(re.findall(r"`(--[a-z-]+)[` =]", text)) <= flags | {"--help"}


@each_page
def test_the_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text())
    for target, section in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if section:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert section in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text()
    for name in set(tfhybrid.__all__) - {"__version__"}:
        assert getattr(tfhybrid, name).__doc__
        assert f"`{name}`" in text
