"""The first of the random models of benchmarks/sweep.py, less those with many columns."""

import runpy
from pathlib import Path

import pytest

MODELS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "random_models.py"))
CASES = [case for case in map(MODELS["draw"], range(60)) if len(case.curves) <= 3]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_it_converges_near_the_truth_or_says_truly_why_not(case):
    found = MODELS["outcome"](case)
    assert found["end"] in ("sensible", "explained"), found["message"]
