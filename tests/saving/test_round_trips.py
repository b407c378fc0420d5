"""Every kind of fit, saved here and loaded in another process, says what it said before."""

import json
import os
import subprocess
import sys

import pytest
from saved_fits import FITS, KERNELS, fitted, new_rows
from saved_numbers import REFUSED, answers, gap
from support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")

JOB = """import json, sys
from saved_fits import FITS, loaded, new_rows
from saved_numbers import answers
from mixedsmooth.engines import likelihood, pirls, refinement
from mixedsmooth.kernels import bandwidth

def search(*arguments, **options):
    raise AssertionError("loading searched")

searches = likelihood.maximise, pirls.pirls, refinement.add_knots, bandwidth.choose_bandwidth
codes = [function.__code__ for function in searches]
given = {}
for name in FITS:
    for rows in (True, False):
        for function in searches:
            function.__code__ = search.__code__
        fit = loaded(name, f"{sys.argv[1]}/{name}-{rows}.fit")
        for function, code in zip(searches, codes):
            function.__code__ = code
        given[f"{name}-{rows}"] = answers(fit, new_rows(name), rows)
json.dump(given, sys.stdout)
"""


@pytest.fixture(scope="module")
def before_and_after(tmp_path_factory):
    folder, before = tmp_path_factory.mktemp("fits"), {}
    fits = {name: fitted(name) for name in FITS}
    for name, fit in fits.items():
        for rows in (True, False):
            fit.save(folder / f"{name}-{rows}.fit", rows=rows)
    variables = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "PYTHONHASHSEED": "11"}
    command = [sys.executable, "-W", "error", "-c", JOB, folder]
    with (folder / "after.json").open("w+") as output:
        job = subprocess.Popen(command, env=variables | {"OMP_NUM_THREADS": "1"}, stdout=output)
        before = {name: answers(fit, new_rows(name), rows=True) for name, fit in fits.items()}
        assert job.wait() == 0
        output.seek(0)
        return before, json.load(output)


@pytest.mark.parametrize("name", FITS)
def test_with_its_rows(name, before_and_after):
    before, after = before_and_after[0][name], before_and_after[1][f"{name}-True"]
    assert after.keys() == before.keys()
    assert sum(not isinstance(answer, str) for answer in after.values()) > 20
    # A slope's standard error is a difference of differences.
    tolerances = {question: 1e-4 if question == "slopes" else 1e-6 for question in before}
    assert [q for q in before if not gap(after[q], before[q]) < tolerances[q]] == []


@pytest.mark.parametrize("name", FITS)
def test_without_its_rows(name, before_and_after):
    before, after = before_and_after[0][name], before_and_after[1][f"{name}-False"]
    lost = {"derivative", "slopes"} if name in KERNELS else set()
    lost |= {"observations"} if name == "nonparametric" else set()
    for question in lost:
        assert after[question].startswith(REFUSED)
        assert "rows=False" in after[question]
    kept = [question for question in after if question not in lost]
    tolerances = {question: 1e-4 if question == "slopes" else 1e-6 for question in kept}
    assert [q for q in kept if not gap(after[q], before[q]) < tolerances[q]] == []
