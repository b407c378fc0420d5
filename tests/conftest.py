import os
from functools import cache

import matplotlib
import pytest
from hypothesis import settings
from support import MODELS, fit
from threadpoolctl import threadpool_limits

from mixedsmooth.covariance import COVARIANCES
from mixedsmooth.families import FAMILIES
from mixedsmooth.smoothers import SMOOTHS

matplotlib.use("Agg")
threadpool_limits(1)  # the tests already run on every core
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and os.environ.get("WALK") != "all":
        pytest.skip("it is slow, and runs with WALK=all")


@cache
def _fitted(name):
    formula, data, options = MODELS[name]
    return fit(formula, data, **options), data


@pytest.fixture(params=list(MODELS))
def fitted(request):
    """Each of the standard models: its result and its data."""
    return _fitted(request.param)


@pytest.fixture(autouse=True)
def unchanged_registries():
    """Whatever a test registers is gone before the next."""
    before = [(registry, dict(registry)) for registry in (FAMILIES, SMOOTHS, COVARIANCES)]
    yield
    for registry, kinds in before:
        registry.clear()
        registry.update(kinds)
