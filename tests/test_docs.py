"""The code in the README, the manual and the examples runs as it is printed."""

import dataclasses
import inspect
import re
import runpy
import shlex
import subprocess
import sys

import pytest
from matplotlib import pyplot
from support import ROOT, VISITS, frozen, translations

import mixedsmooth as ms
from mixedsmooth.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# test_translations.py runs the others, beside their results from R.
UNFROZEN = [ours for call, ours in translations().items() if call not in frozen("translations")]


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
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.stem
)
def test_python(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(code, names)
    assert "ms" in names


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
@pytest.mark.parametrize("arguments", UNFROZEN)
def test_translations(arguments):
    data = VISITS.assign(n=9, k=VISITS["y"].clip(0, 9).round(), event=VISITS["y"] > 1)
    data = data.assign(grade=data["k"].clip(0, 3), p=(data["k"] + 0.5) / 10)
    data["t"] += data["half"] + data["u"] / 9
    assert eval(f"ms.fit({arguments})", {"ms": ms, "d": data}).converged


def test_the_api_page_has_every_name_and_signature():
    page = (ROOT / "docs" / "api.md").read_text("utf-8").replace('"', "'")
    members = {name: getattr(ms.Result, name) for name in dir(ms.Result) if name[0] != "_"}
    for name, value in (members | {name: getattr(ms, name) for name in ms.__all__}).items():
        text = name
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            given = inspect.signature(value).parameters.values()
            plain = [own.replace(annotation=own.empty) for own in given if own.name != "self"]
            text += str(inspect.Signature(plain))
        assert re.search(f"`{re.escape(text)}[`(]", page), text


def test_the_manual_builds(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "<table>" in (tmp_path / "translating" / "index.html").read_text("utf-8")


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
