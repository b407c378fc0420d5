"""The code in the README, the manual and the examples runs as it is printed."""

import re
import runpy
import shlex
import sys

import pytest
from matplotlib import pyplot
from support import ROOT

from mixedsmooth.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def found(pattern, flags):
    return [
        pytest.param(text, id=f"{page.stem}-{place}")
        for page in PAGES
        for place, text in enumerate(re.findall(pattern, page.read_text("utf-8"), flags))
    ]


@pytest.fixture(autouse=True)
def at_the_root(monkeypatch):
    monkeypatch.chdir(ROOT)
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:.* is a straight line")
@pytest.mark.parametrize("code", found(r"```python\n(.*?)```", re.DOTALL))
def test_python(code):
    names = {}
    exec(code, names)
    assert "ms" in names


@pytest.mark.parametrize("command", found(r"^\./run (fit .*)", re.MULTILINE))
def test_commands(command, capsys):
    assert main(shlex.split(command)) == 0
    assert "s(time)" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        text = target.read_text("utf-8") if anchor else ""
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        anchors = [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings]
        assert not anchor or anchor in anchors


def test_the_cd4_example(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "curve.png")])
    runpy.run_path("examples/cd4_decline.py")
    assert "converged" in capsys.readouterr().out
    assert (tmp_path / "curve.png").stat().st_size
