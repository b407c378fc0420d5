"""The code in the README, the manual and the examples runs as it is printed."""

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
from mixedsmooth.smoothers import SMOOTHS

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
def beside_the_examples(monkeypatch, tmp_path):
    """Some pages write files, which must not land in the project."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    return {page.parent.name: page.read_text("utf-8") for page in folder.glob("*/index.html")}


@pytest.mark.filterwarnings("ignore:.* is a straight line")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.stem
)
def test_python(page, capsys):
    """Each block goes on from the last, and prints any text that is shown right after it."""
    names, blocks = {}, r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"
    for code, shown in re.findall(blocks, page.read_text("utf-8"), re.DOTALL):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    assert "ms" in names


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
@pytest.mark.parametrize("arguments", UNFROZEN)
def test_translations(arguments):
    data = VISITS.assign(n=9, k=VISITS["y"].clip(0, 9).round(), event=VISITS["y"] > 1)
    data = data.assign(grade=data["k"].clip(0, 3), p=(data["k"] + 0.5) / 10)
    data["t"] += data["half"] + data["u"] / 9
    assert eval(f"ms.fit({arguments})", {"ms": ms, "d": data}).converged


def test_the_reference_has_every_name(site):
    reference = "".join(site[page] for page in ("api", "covariances", "results"))
    members = [
        f"{owner.__name__}.{name}"
        for owner in (ms.Result, ms.Estimates)
        for name in dir(owner)
        if not name.startswith("_")
    ]
    for name in [*ms.__all__, *members]:
        assert f'id="mixedsmooth.{name}"' in reference, name
    for name, term in SMOOTHS.items():
        if term.__module__.startswith("mixedsmooth."):  # other tests add terms of their own
            assert f"The term {name}(" in site["terms"]


def test_the_manual_shows_every_table_of_results(site):
    pages = "".join(page.read_text("utf-8") for page in PAGES)
    tables = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("*/results/*.md")}
    assert set(re.findall(r'^--8<-- "(.*)"', pages, re.MULTILINE)) == tables
    assert site["papers"].count("<table>") == len([*ROOT.glob("examples/results/*.md")])


def test_the_gallery_has_every_plot():
    gallery = (ROOT / "docs" / "pictures.md").read_text("utf-8")
    assert not [name for name in dir(ms.Result) if name.startswith("plot") and name not in gallery]


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ms.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("commands", found(r"(?:^\./run (?:fit|predict) .*\n)+", re.MULTILINE))
def test_commands(commands, capsys):
    for command in commands.splitlines():
        assert main(shlex.split(command)[1:]) == 0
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
