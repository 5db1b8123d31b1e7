"""Every block of the README and the manual runs, and printed output must match."""

import doctest
import operator
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import hgcore as hg
from support.operators import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def run_console(text, command):
    for entry in text.split("$ ")[1:]:
        line, _, shown = entry.partition("\n")
        program, *arguments = shlex.split(line)
        status, output, errors = command(*arguments)
        assert (program, status) == ("hgcore", 0), errors
        assert not shown or doctest.OutputChecker().check_output(shown.rstrip(), output.rstrip(), FLAGS), output


def check_shell(text):
    """CI runs the make targets themselves, and test_installation installs."""
    for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
        if program == "make":
            subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
        else:
            assert [program, *arguments] == ["pip", "install", ".[all]"]
            assert '".[all]"' in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs_and_its_links_exist(page, command):
    names, text = {}, page.read_text()
    for language, title, block in re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', text, re.M | re.S):
        if title:
            Path(title).write_text(block)
        elif language == "python":
            exec(block, names)  # noqa: S102
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
            assert not doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed
            names = test.globs
        elif language == "console":
            run_console(block, command)
        elif language == "toml":
            assert tomllib.loads(block)
        else:
            check_shell(block)
    links = re.findall(r'(?:\]\(|src=")([\w/.-]+\.(?:md|png))', text)
    assert all((page.parent / link).exists() for link in links)
    assert all((ROOT / path).exists() for path in re.findall(r"`((?:examples|tests|benchmarks)/[\w/.]+)`", text))


def test_each_statement_of_the_paper_has_its_function_and_test():
    rows = re.findall(r"\| `([\w.]+)` \| `(.+)::(\w+)` \|", (ROOT / "docs" / "paper.md").read_text())
    assert len(rows) > 20
    for function, file, test in rows:
        assert callable(operator.attrgetter(function)(hg))
        assert f" {test}(" in (ROOT / "tests" / file).read_text()


@pytest.mark.slow
def test_the_figures_are_drawn_and_the_table_of_encodings_is_current(tmp_path):
    table = subprocess.check_output([sys.executable, ROOT / "benchmarks" / "figures.py", tmp_path], text=True)
    assert table.count("\n") == 9
    assert table in (ROOT / "docs" / "resources.md").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(p.name for p in (ROOT / "docs/images").iterdir())


@pytest.mark.slow
def test_the_table_of_savings_is_current():
    table = subprocess.check_output([sys.executable, ROOT / "benchmarks" / "savings.py"], text=True)
    assert table.count("\n") == 7
    assert table in (ROOT / "docs" / "resources.md").read_text()


@pytest.mark.slow
def test_the_benchmark_command_runs():
    output = subprocess.check_output([sys.executable, ROOT / "benchmarks" / "run.py", "product"], text=True)
    assert "of the matrix" in output
