"""The cluster bootstrap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import MODELS, OUTCOMES, SMALL, close, decaying, fit

import mixedsmooth as ms

DATED = SMALL.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(SMALL["visit"], "D"))


def drawn(data, cluster, seed, place):
    """That replicate's sample, built by hand."""
    labels = np.sort(data[cluster].unique())
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(place + 1)[place])
    parts = [
        data[data[cluster] == label]
        for label in labels[rng.integers(len(labels), size=len(labels))]
    ]
    return pd.concat(
        [own.assign(**{"id": own["id"] + 1000 * k} | {cluster: k}) for k, own in enumerate(parts)]
    )


@pytest.mark.parametrize(
    ("formula", "data", "cluster", "options"),
    [
        ("y ~ x + s(t) + (1 + t | id)", SMALL, "id", {"weights": "w", "select": "ml"}),
        ("y ~ x + s(t) + (1 | site) + (1 | id)", SMALL, "site", {}),
        ("y ~ x + sur(t)", SMALL, "id", {"cluster": "id", "covariance": ms.Known(decaying)}),
        ("y ~ x + s(t) + (1 | id)", SMALL, "id", {"measurement_error": {"x": 0.1}}),
        ("event ~ x + s(t)", OUTCOMES, "id", {"family": "binomial", "cluster": "id"}),
    ],
)
def test_a_replicate_is_a_refit_to_the_clusters_drawn(formula, data, cluster, options):
    result = fit(formula, data, **options)
    found, at = result.bootstrap(2, seed=5), result.curve().index[[20, 150]]
    refits = [
        fit(formula, drawn(data, cluster, 5, k), smoothing=result.smoothing, **options)
        for k in range(2)
    ]
    means = [own.curve(at=data["t"])["estimate"].mean() for own in refits]
    close(found.params["x"], [own.params["x"] for own in refits], 1e-5)
    close(found.params["Intercept"] - means, [own.params["Intercept"] for own in refits], 1e-3)
    for centered in (True, False):
        curves = [own.curve(at=at, centered=centered)["estimate"] for own in refits]
        curves = np.subtract(curves, centered * np.array(means)[:, None])
        table = found.curve(at=at, centered=centered)
        close(table["se"], np.std(curves, axis=0, ddof=1), 5e-3)
        close(table["estimate"], result.curve(at=at, centered=centered)["estimate"])


def test_any_number_of_jobs_gives_the_same_answer():
    result = fit("y ~ x + s(t) + (1 | id)", SMALL)
    one = result.bootstrap(6)
    two = pickle.loads(pickle.dumps(result)).bootstrap(6, seed=one.seed, jobs=2)
    pd.testing.assert_frame_equal(one.params, two.params, check_exact=True)
    pd.testing.assert_frame_equal(one.curve(), two.curve(), check_exact=True)
    assert not one.params.equals(result.bootstrap(6).params)


def test_it_agrees_with_the_sandwich():
    result = fit("cost ~ x + arm + bspline(t, df=5)", OUTCOMES, cluster="id")
    found = result.bootstrap(200, seed=0)  # which leaves a standard error an error of 5%
    np.testing.assert_allclose(found.bse[1:], result.bse[1:], rtol=0.2)
    np.testing.assert_allclose(
        found.curve(at=[0.5, 2])["se"], result.curve(at=[0.5, 2])["se"], rtol=0.2
    )
    close(found.conf_int(0.1)["upper"], found.params.quantile(0.95))
    pointwise, whole = (found.curve(band=band) for band in ("pointwise", "simultaneous"))
    assert (whole["upper"] - whole["lower"] > pointwise["upper"] - pointwise["lower"]).all()
    assert "200 replicates" in repr(found)


def test_codings_and_centring_are_the_fit_s_own():
    data = OUTCOMES.assign(y=OUTCOMES["years"] / 10 + 5 * OUTCOMES["t"] + 5 * OUTCOMES["x"])
    result = fit("y ~ poly(x, 2) + bspline(t, df=4)", data, cluster="id")
    found = result.bootstrap(50, seed=0)
    np.testing.assert_allclose(found.bse, result.bse, rtol=0.4)
    np.testing.assert_allclose(found.curve()["se"], result.curve()["se"], rtol=0.4)


def test_failures_are_counted_and_reported():
    data = SMALL.assign(rare=np.where(SMALL["id"] == 3, "yes", "no"))
    with pytest.warns(ms.MixedSmoothWarning, match="cannot be estimated without"):
        result = fit("y ~ x + rare", data, cluster="id")
    with pytest.warns(
        ms.MixedSmoothWarning, match="of the 20 bootstrap replicates failed.*lacks a level"
    ):
        found = result.bootstrap(20, seed=0)
    lacking = [k for k in range(20) if (drawn(data, "id", 0, k)["rare"] == "no").all()]
    assert found.failed == found.failures.sum() == len(lacking) > 0
    assert sorted([*found.params.index, *lacking]) == list(range(20))


@pytest.mark.parametrize(
    "name", ["no clusters", "by", "ar1 within", "unstructured", "subject curves"]
)
def test_other_models(name):
    formula, data, options = MODELS[name]
    result = fit(formula, data, **options)
    found = result.bootstrap(3, seed=0)
    assert (found.bse > 0).all()
    assert (found.curve(result.smoothing.index[0])["se"] > 0).all()


def test_dates_surfaces_and_smoothed_covariances():
    dated, plain = (fit(f"y ~ {t} + s(u) + (1 | id)", DATED) for t in ("day", "visit"))
    close(dated.bootstrap(3, seed=0).params, plain.bootstrap(3, seed=0).params, 1e-6)
    surface = fit("y ~ te(t, u, knots=4) + (1 | id)", SMALL).bootstrap(3, seed=0)
    assert surface.curve(at=[(1.0, 1.0)])["se"].item() > 0
    smoothed = fit("y ~ x + bspline(t)", SMALL, cluster="id", covariance=ms.Nonparametric("t"))
    assert not smoothed.bootstrap(3, seed=0).failed


def test_refusals():
    result = fit("y ~ x + s(t) + (1 | id)", SMALL)
    for call, message in [
        (lambda: result.bootstrap(1), "from 2"),
        (lambda: result.bootstrap(5, seed=-1), "seed"),
        (lambda: result.bootstrap(5, jobs=0), "jobs"),
        (lambda: result.bootstrap(2).curve(at=[99]), "within the range"),
        (lambda: fit("y ~ x + (1 | id) + (1 | rater)", SMALL).bootstrap(), "one cluster"),
        (lambda: fit("y ~ x + site + (1 | site)", SMALL).bootstrap(), "copy"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            call()


def test_a_warning_points_at_the_callers_line():
    data = SMALL.assign(rare=SMALL["id"] == 3)
    result = fit("y ~ rare + (1 | id)", data)
    for call in (lambda: result.bootstrap(12, seed=0), result.influence):
        with pytest.warns(ms.MixedSmoothWarning) as caught:
            call()
        assert caught[0].filename == __file__
