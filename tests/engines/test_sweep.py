"""The first of the random models of benchmarks/sweep.py, less those with many columns."""

import pytest
from random_models import draw, draw_wider, outcome

CASES = [case for case in map(draw, range(40)) if len(case.curves) <= 3]
CASES = [case for case in CASES if case.correlation != "AR1" or len(case.data) < 1_000]  # slow
CASES += [case for case in map(draw_wider, range(30)) if len(case.curves) <= 2]
# A dispersion that would collapse, zeros with large means, two modes, and a curved ridge.
CASES += map(draw_wider, [73, 95, 140, 155, 179])


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.slow
def test_it_converges_near_the_truth_or_says_truly_why_not(case):
    found = outcome(case)
    assert found["end"] in ("sensible", "explained"), found["message"]
