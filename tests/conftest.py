from functools import cache

import matplotlib
import pytest
from hypothesis import settings
from support import MODELS, fit
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
threadpool_limits(1)  # the tests already run on every core
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


@cache
def _fitted(name):
    formula, data, options = MODELS[name]
    return fit(formula, data, **options), data


@pytest.fixture(params=list(MODELS))
def fitted(request):
    """Each of the standard models: its result and its data."""
    return _fitted(request.param)
