"""A file holds no code, so a user's criterion or extension is asked for by name."""

from dataclasses import dataclass

import numpy as np
import pytest
from saved_fits import DATA, Equations, LogCosh, fitted
from scipy import sparse
from support import close, fit

import mixedsmooth as ms
from mixedsmooth.covariance import COVARIANCES
from mixedsmooth.families import FAMILIES
from mixedsmooth.families.poisson import Poisson
from mixedsmooth.records import KINDS
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.term import SmoothTerm


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.fit"


class Waves(Basis):
    order, degree, size, recorded = 1, 0, 2, ("span",)

    def __init__(self, span):
        self.span = span

    def evaluate(self, t, derivative=0):
        return sparse.csr_array(np.sin(np.outer(t / self.span, [2, 5])))


class RecordedWaves(Waves, kind="waves"):
    pass


@dataclass(frozen=True, eq=False)
class WavesTerm(SmoothTerm):
    name = "waves"
    is_recorded: bool = False

    def basis(self, label, distinct, clusters):
        return (RecordedWaves if self.is_recorded else Waves)(np.ptp(distinct))


class Tally(Poisson):
    name = "tally"


@dataclass(frozen=True, repr=False)
class Alike(ms.Exchangeable):
    pass


def test_a_criterion_must_be_the_one_that_made_the_fit(path):
    fitted("criterion").save(path)
    for criterion, message in [
        (None, r"your own criterion LogCosh.*criterion=LogCosh\(\.\.\.\)"),
        (Equations(), "made with the criterion LogCosh, whose parameters are 'log_scale'"),
        (LogCosh(width=2.0), "no longer gives the params"),
        (LogCosh, "must be an instance"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            ms.load(path, criterion=criterion)
    fitted("no_curve").save(path)
    with pytest.raises(ms.InputError, match="Leave out criterion="):
        ms.load(path, criterion=LogCosh())


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize(
    ("registry", "kind", "formula", "options", "named"),
    [
        (FAMILIES, Tally, "count ~ t + (1 | id)", {"family": "tally"}, "family 'tally'"),
        (SMOOTHS, WavesTerm, "y ~ waves(t, is_recorded=True)", {}, "smooth term 'waves'"),
        (
            COVARIANCES,
            Alike,
            "y ~ t",
            {"cluster": "id", "covariance": Alike()},
            "covariance 'Alike'",
        ),
    ],
)
def test_an_extension_loads_once_it_is_there(registry, kind, formula, options, named, rows, path):
    registry.add(kind)
    result = fit(formula, DATA, **options)
    result.save(path, rows=rows)
    registry.popitem()
    with pytest.raises(ms.InputError, match=f"needs the {named}.*Import"):
        ms.load(path)
    registry.add(kind)
    close(ms.load(path).predict_interval(DATA[:5]), result.predict_interval(DATA[:5]))


def test_a_basis_with_no_record_needs_the_rows(path):
    SMOOTHS.add(WavesTerm)
    result = fit("y ~ waves(t)", DATA)
    with pytest.raises(ms.InputError, match="Waves has no record"):
        result.save(path, rows=False)
    result.save(path)
    close(ms.load(path).curve(), result.curve())


def test_a_basis_whose_record_is_not_whole_is_not_saved(path, monkeypatch):
    SMOOTHS.add(WavesTerm)
    monkeypatch.setattr(RecordedWaves, "recorded", ())
    result = fit("y ~ waves(t, is_recorded=True)", DATA)
    with pytest.raises(ms.InputError, match=r"cannot be saved.*span"):
        result.save(path, rows=False)
    monkeypatch.setattr(RecordedWaves, "span", 1.0, raising=False)
    with pytest.raises(ms.InputError, match=r"its curve waves\(t\) would change"):
        result.save(path, rows=False)
    assert not path.exists()


def test_a_covariance_that_is_not_registered_is_refused(path):
    with pytest.raises(ms.InputError, match=r"covariance Alike.*COVARIANCES"):
        fit("y ~ t", DATA, cluster="id", covariance=Alike()).save(path)


def test_a_kind_cannot_take_the_name_of_another():
    with pytest.raises(ms.InputError, match="'natural spline' is taken"):
        type("Mine", (Waves,), {}, kind="natural spline")
    assert KINDS["natural spline"].__name__ == "SmoothingSpline"
