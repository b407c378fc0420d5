"""The predictor gives the design on new rows, and holds none of those that were fitted."""

import pickle

import pytest
from support import close, fit, panel

FORMULA = (
    "I(1 * (y > 1)) ~ center(x) + s(t, by=arm) + s(np.exp(u), by=z) + bspline(w, df=5)"
    " + te(t, u, knots=3) + offset(np.log(w))"
)
pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")


def test_a_copy_gives_the_fitted_rows_their_means():
    data = panel(0, clusters=100)
    result = fit(FORMULA, data, family="binomial", link="probit", select="gcv")
    predictor = pickle.loads(pickle.dumps(result._fit.predictor))
    rows = predictor.rows(predictor.table(data.drop(columns=["y", "id"])))
    close(rows.design.toarray(), result._fit.design.matrix.toarray())
    eta = rows.design @ result._fit.coefficients + rows.offset
    close(predictor.link.inverse(eta), result.fittedvalues)


def test_it_does_not_grow_with_the_rows():
    def stored(clusters):
        data = panel(0, clusters=clusters)
        formula = "y ~ center(x) + s(t, by=arm) + s(np.exp(u), by=z) + offset(np.log(w)) + (1 | id)"
        return data, pickle.dumps(fit(formula, data)._fit.predictor)

    (few, small), (many, large) = stored(100), stored(1_000)
    assert len(large) - len(small) < (len(many) - len(few)) / 4  # a quarter of a byte for each
    for column in ("x", "w", "y", "z"):
        assert not any(value.tobytes() in large for value in many[column].to_numpy())
