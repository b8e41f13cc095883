"""The commands in the README and the docs, and the tables that a script writes there."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
from support import ROOT

from jaxcc.cli.main import commands, main

PAGES = {
    path.name: path.read_text(encoding="utf-8") for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
} | {"benchmarks": (ROOT / "benchmarks" / "README.md").read_text(encoding="utf-8")}
JAXCC = r"(\w+=\S+ )?jaxcc (.*)"
# As printed, many take an hour. Flags that come later take the place of the printed ones.
SMALLER = {
    "run": "--max-evals 2000",
    "study": "--functions 1 --runs 1 --target 1e-8 --engine stepwise",
    "reproduce": "--dims 5 --functions 1 --runs 1 --algorithms decc",
}


def commands_in(page):
    blocks = re.findall(r"```sh\n(.*?)```", PAGES[page], re.DOTALL)
    return [command for block in blocks for line in block.splitlines() for command in line.split(" && ")]


@pytest.mark.long
@pytest.mark.parametrize(
    "page", sorted(page for page in PAGES if any(re.match(JAXCC, each) for each in commands_in(page)))
)
def test_a_pages_jaxcc_commands_run_in_order(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    shutil.copytree(ROOT / "examples", "examples")
    if "cdatafiles" in " ".join(commands_in(page)):
        shutil.copytree(request.getfixturevalue("cec2013_dir"), "cdatafiles")
    for found in filter(None, (re.match(JAXCC, each) for each in commands_in(page))):
        name, *printed = shlex.split(found[2])
        commands.commands[name].make_context(name, printed.copy())
        arguments = [name, *printed, *SMALLER.get(name, "").split()]
        if (page, name) == ("benchmarks", "study"):  # No report there needs a published budget.
            arguments += ["--max-evals", "2000"]
        if found[1]:  # JAX reads its settings only as it starts.
            environment = os.environ | dict([found[1].strip().split("=")])
            subprocess.run([sys.executable, "-m", "jaxcc", *arguments], env=environment, check=True)
        else:
            assert main(arguments) == 0, found[0]


@pytest.mark.parametrize("page", sorted(PAGES))
def test_all_that_a_page_tells_users_to_type_exists(page):
    prose = re.sub(r"```.*?```", "", PAGES[page], flags=re.DOTALL)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    flags = {
        flag
        for each in commands.commands.values()
        for one in each.params
        for flag in one.opts + one.secondary_opts
    }
    for text in [*commands_in(page), *re.findall(r"`([^`]+)`", prose)]:
        first, *words = text.split()
        if first == "jaxcc" and words[1:]:
            commands.commands[words[0]].make_context(words[0], words[1:])
        assert not first.startswith("--") or first in flags, text
        assert set(re.findall(r"\.\[(\w+)\]", text)) <= set(extras), text
        if script := re.match(r"python (?:-m )?((?:benchmarks|examples)\S+)(.*)", text):
            file = ROOT / (script[1] if "/" in script[1] else script[1].replace(".", "/") + ".py")
            file = file if file.exists() else file.with_suffix("") / "__main__.py"
            words = set(re.findall(r" ([a-z_]+)(?= |$)", script[2])) - {"results", "readings"}
            assert file.exists() and all(word in file.read_text() for word in words), text


def test_the_tables_are_those_of_the_data():
    with_tables = runpy.run_path(str(ROOT / "benchmarks" / "manual" / "tables.py"))["with_tables"]
    pages = [page for page, text in PAGES.items() if "<!-- end -->" in text]
    assert "choosing.md" in pages
    for page in pages:
        file = ROOT / page / "README.md" if page == "benchmarks" else ROOT / "docs" / page
        assert with_tables(file) == PAGES[page], "run python -m benchmarks.manual.tables"
