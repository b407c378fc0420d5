"""Every public name has a NumPy-style docstring, and the examples in them run as printed."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot
from support import ROOT

import mixedsmooth as ms
from mixedsmooth.results.bootstrap import Bootstrap
from mixedsmooth.results.covariance_view import CovarianceFunction
from mixedsmooth.sklearn import MixedSmoothRegressor

MADE_BY_A_FIT = (ms.Result, ms.Estimates, Bootstrap, CovarianceFunction)
PUBLIC = {name: getattr(ms, name) for name in ms.__all__}
PUBLIC |= {kind.__name__: kind for kind in (*MADE_BY_A_FIT, MixedSmoothRegressor)}
PUBLIC |= {
    f"{kind.__name__}.{name}": member
    for kind in (*MADE_BY_A_FIT, ms.Criterion, MixedSmoothRegressor)
    for base in reversed(kind.__mro__)
    if base.__module__.startswith("mixedsmooth")
    for name, member in vars(base).items()
    if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
}
MAIN = [
    *("fit", "fit_criterion", "compare", "read", "simulate", "MixedSmoothRegressor"),
    *("Independence", "Exchangeable", "AR1", "Unstructured", "Known", "Nonparametric", "QIF"),
    *(f"Result.{name}" for name in ("predict", "curve", "difference", "test", "bootstrap")),
    *(f"Result.{name}" for name in ("hat_matrix", "smoother_matrix", "plot")),
]


def section(text, title):
    match = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", text, re.MULTILINE | re.DOTALL)
    return match[1] if match else ""


def arguments_of(value):
    is_made_for_users = inspect.isclass(value) and issubclass(value, (Exception, *MADE_BY_A_FIT))
    if isinstance(value, property) or is_made_for_users:
        return []
    return [name for name in inspect.signature(value).parameters if name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_says_what_it_takes_and_gives(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    assert text.splitlines()[0].endswith("."), "the first line is a sentence"
    entries = re.findall(r"^(\S.*?) : \S.*\n    \S", section(text, "Parameters"), re.MULTILINE)
    assert re.findall(r"\w+", " ".join(entries)) == arguments_of(value)
    if not inspect.isclass(value):
        assert re.match(r"\S.*\n    \S", section(text, "Returns"))


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in str(PUBLIC[name].__doc__)])
def test_its_example_runs(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize("name", MAIN)
def test_the_main_names_have_an_example(name):
    assert ">>>" in section(inspect.getdoc(PUBLIC[name]), "Examples")
