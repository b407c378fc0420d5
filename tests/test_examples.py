"""The papers' scripts run, and those on real data come near the published figures."""

import runpy
import sys

import numpy as np
import pytest
from support import ROOT, shared


@pytest.fixture
def run(monkeypatch, capsys):
    def run_script(script, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        names = runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
        return names, capsys.readouterr().out

    return run_script


@pytest.mark.parametrize(
    ("script", "rows", "draws"),
    [
        ("lin_wang_welsh_carroll_2004", 24, True),
        ("chen_jin_2006", 24, False),
        ("lin_carroll_2001", 4, True),
        ("lin_carroll_2006", 2, False),
    ],
)
@pytest.mark.slow
def test_each_simulation_prints_its_table(script, rows, draws, run, tmp_path):
    _, printed = run(script, "--replications", 2, *["--pictures", tmp_path] * draws)
    assert printed.count("\n|") == rows + 2
    assert "nan" not in printed
    assert len(list(tmp_path.glob("*.png"))) == draws


def test_the_indonesian_children(run):
    names, _ = run("indonesian_infection")
    (kernel, quadratic), slopes = names["fits"], list(names["PUBLISHED"])
    assert kernel.params[slopes].round(3).tolist() == [0.605, -0.588, -0.163, -0.507, -0.026, 0.443]
    # Those are the usual sandwich's. Ours has the term Z₂ as well.
    usual = [0.435, 0.184, 0.158, 0.257, 0.031, 0.435]
    np.testing.assert_allclose(kernel.bse[slopes], usual, rtol=0.01)
    # Table 2 of Lin and Carroll (2001).
    assert quadratic.params[slopes[:5]].round(3).tolist() == [0.629, -0.59, -0.17, -0.485, -0.03]
    assert quadratic.bse[slopes].round(3).tolist() == [0.413, 0.172, 0.148, 0.24, 0.029, 0.417]


def test_chen_and_jins_hormone_table(run):
    names, _ = run("progesterone", shared("data"))
    ours, published = names["table"].to_numpy(), np.vstack(list(names["PUBLISHED"].values()))
    assert np.all(np.abs(ours - published)[:, ::2] < 0.2 * published[:, 1::2])
    np.testing.assert_allclose(ours[:, 3], published[:, 3], rtol=0.015)
    np.testing.assert_allclose(ours[:2, 1], published[:2, 1], rtol=0.015)


def test_cheng_honda_and_lis_errors_under_independence(run):
    names, _ = run("actg_trial", shared("data"))
    ours = names["papers_errors"]("independent", names["fits"])
    np.testing.assert_allclose(ours, names["PUBLISHED"]["independent"][1], rtol=0.015)
