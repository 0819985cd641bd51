"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from support import ROOT, limit_tests
from trdp.cli.main import parser_for

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VERBS = {"trdp-send": ["send"], "tdrp-send": ["send"], "trdp-recv": ["recv"], "trdp": []}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page, language):
    lines = "".join(blocks(page, language)).replace("\\\n", " ").splitlines()
    prompt = r"\$ " if language == "console" else "(?:sudo )?"
    return [found[1] for line in lines if (found := re.match(rf"{prompt}(?:\.venv/bin/)?(trdp\b.*)", line))]


def having(find, language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if find(page, language)], ids=lambda page: page.name
    )


@pytest.fixture
def run(lab, tmp_path):
    host, other = lab.pair()
    lab.link(host, other, "eth1", "10.0.2")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    return lambda *command: host.run(*command, cwd=tmp_path, env=environment, input="")


@having(lambda page, _: commands(page, "console") or blocks(page, "python"), None)
def test_the_commands_and_then_the_python_examples_run(page, run, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    script = "\n".join([*commands(page, "console"), "wait", "python page.py"])
    assert "Traceback" not in run("bash", "-e", "-o", "pipefail", "-c", script).stderr


@having(commands, "sh")
def test_the_commands_that_need_hardware_are_at_least_understood(page):
    for command in commands(page, "sh"):
        program, *rest = shlex.split(re.split(r" [|&>#]", command)[0])
        verb, *arguments = VERBS[program] + rest
        assert parser_for(verb).parse_args(arguments).run


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_every_limit_has_its_test():
    code = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert limit_tests() - set(re.findall(r"^def (test_\w+)", code, re.MULTILINE)) == set()
