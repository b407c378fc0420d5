"""Bad input raises `InputError`, which names the cause."""

import bz2
import gzip
import lzma
import re
import sys
import tracemalloc
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import SMALL, VISITS, fit

import mixedsmooth as ms

ROWS = len(SMALL)
MANY = [f"I(t + {k})" for k in range(30)]
FORMULA = "y ~ x + arm + s(t) + (1 | id)"


@pytest.fixture(autouse=True)
def memory_cap():
    """Half a GiB beyond what the process has, where the system can enforce that."""
    if sys.platform != "linux":
        yield
        return
    import resource

    before = resource.getrlimit(resource.RLIMIT_DATA)
    used = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    resource.setrlimit(resource.RLIMIT_DATA, (1024 * used + 2**29, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_DATA, before)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_the_cap_holds():
    with pytest.raises(MemoryError):
        np.empty(2**27)


def refused(message):
    return pytest.raises(ms.InputError, match=message)


@cache
def two_curves():
    return fit(f"{FORMULA} + bspline(u)", SMALL)


@cache
def large():
    t, y = np.random.default_rng(0).random((2, 20_000))
    data = pd.DataFrame({"t": t, "y": y, "id": np.arange(20_000) // 4}).eval("half = id >= 2500")
    return data, fit("y ~ s(t)", data)


def banded(rows):
    return sparse.diags_array([0.3, 1.0, 0.3], offsets=[-1, 0, 1], shape=(rows, rows))


def with_value(column, value):
    return SMALL.assign(**{column: SMALL[column].astype(type(value)).mask(SMALL.index == 5, value)})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(visits)", "no column 'visits'. Did you mean 'visit'"),
        ("Y ~ s(t)", "Did you mean 'y'"),
        ("y ~ np.log(ww)", "no column 'ww'"),
        ("y ~ s(t) + (1 | ids)", "Did you mean 'id'"),
        ("y ~ s(t, by=arms)", "Did you mean 'arm'"),
        ("y + s(t)", "one '~'"),
        ("~ s(t)", "must have a response"),
        ("y ~ x ~ t", "one '~'"),
        ("y ~ s(t", "missing a closing"),
        ("y ~ s(t))", r"unmatched \)"),
        ("y ~ x +", "no term after it"),
        ("y ~ x t", "x t"),
        ("y ~ x + 1 | id", "goes in brackets"),
        ("y ~ (1 | id + site)", "Write crossed effects"),
        ("y ~ (bspline(t) | id)", "only ordinary terms and s"),
        ("y ~ x - s(t)", "cannot be subtracted"),
        ("y ~ x * s(t)", "by=column"),
        ("y ~ s(t, u)", "must have one column"),
        ("y ~ s('t')", "unquoted"),
        ("y ~ s(t, df=10)", "no option 'df'"),
        ("y ~ .", "List them"),
        ("y ~ s(t, by=arm:half)", "in a new column"),
        ("y ~ s(t, order=6)", "order of s.t. must be a whole number from 1 to 5"),
        ("y ~ s(t, lam=0)", "lam of s.t. must be a positive number"),
        ("y ~ s(t, lam=1, edf=3)", "both lam and edf"),
        ("y ~ s(t, edf=0.5)", "must be at least 1"),
        ("y ~ s(t, edf=40)", "at most 29"),
        ("y ~ s(t, knots='many')", "knots='many' is not available"),
        ("y ~ s(t, knots=50)", "asks for 50 knots but has 30"),
        ("y ~ s(t, knots=[10, 20, 30])", "outside its data"),
        ("y ~ s(t, lam=chosen)", "f-string"),
        ("y ~ bspline(t, df=3)", "df of bspline.t. must be a whole number from 4"),
        ("y ~ s(t) + s(t, order=3)", r"s\(t\) twice"),
        ("y ~ s(half)", "at least 3 distinct values"),
        ("y ~ s(arm)", "'arm' must be numeric"),
        ("y ~ smooth(t)", r"smooth\(\), which is not a known function"),
        ("y ~ t2(t, u)", r"te\(t, u\)"),
        ("y ~ np.log(x)", r"np.log\(x\) is nan at the row labelled"),
        ("arm ~ s(t)", "'arm' has 3 labels"),
        ("y ~ y + x", "also a term"),
        ("y ~ 0 + (1 | id)", "no term for the mean"),
        ("y ~ (1 | id) + (1 + t | id)", "adds nothing"),
        pytest.param("y ~ x" + " + x" * 3000, "limit is 10,000", id="long"),
        pytest.param("y ~ I" + "(" * 60 + "x" + ")" * 60, "over 50 deep", id="deep"),
        (None, "must be text"),
    ],
)
def test_formulas(formula, message):
    with refused(message):
        ms.fit(formula, SMALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"select": "aic"}, "select='aic' is not available"),
        ({"se": "hc3"}, "se='hc3' is not available"),
        ({"missing": "keep"}, "missing='keep'"),
        ({"family": "weibull"}, "family='weibull'"),
        ({"link": "logit"}, "link='logit'"),
        ({"cluster": "ID"}, "Did you mean 'id'"),
        ({"cluster": SMALL["id"]}, "name of a column"),
        ({"cluster": "rater"}, "is shared by several"),
        ({"weights": "x"}, "Weights must be positive, but 'x' is -"),
        ({"covariance": "ar1"}, "covariance must be a structure"),
        ({"covariance": ms.AR1}, "covariance must be a structure"),
        ({"smoothing": {"s(u)": 1}}, r"Did you mean 's\(t\)'"),
        ({"smoothing": {"s(t)": -1}}, "positive number"),
        ({"smoothing": 0.1}, "a dict such as"),
        ({"covariance": ms.Exchangeable()}, "already includes a random intercept for 'id'"),
        ({"covariance": ms.Unstructured("visit")}, "already includes a random intercept"),
        ({"covariance": ms.AR1("half")}, r"Two rows of id = \d+ are both at half = .*nugget=True"),
        ({"covariance": ms.AR1("t", -0.5)}, "needs whole-number times"),
        ({"covariance": ms.Exchangeable(-0.5)}, "must be above -0.125"),
        ({"covariance": ms.Independence(variance="tt")}, "no column 'tt'"),
        ({"covariance": ms.Independence(variance="t + I(2 * t)")}, "repeats the other"),
    ],
)
def test_options(options, message):
    with refused(message):
        ms.fit(FORMULA, SMALL, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ms.AR1("t", 1.0), "between -1 and 1"),
        (lambda: ms.AR1(0.5), "name of a column"),
        (lambda: ms.AR1("t", nugget=-1), "nugget must be"),
        (lambda: ms.Exchangeable("id"), "cluster='id'"),
        (lambda: ms.Independence(variance=2.0), "use scale="),
        (lambda: ms.Independence(scale=0), "positive"),
    ],
)
def test_covariance_arguments(make, message):
    with refused(message):
        make()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_value("y", np.inf), "'y' has an infinite value in 1 "),
        (with_value("t", -np.inf), "'t' has an infinite value"),
        (with_value("y", "<0.1"), "'y' must be numeric as the response, but holds '<0.1'"),
        (with_value("x", 1e300), "'x' holds 1e.300, which is too large"),
        (SMALL.assign(x=SMALL["rater"].map("{:02}".format)), r"leading zeros.*C\(x\)"),
        (with_value("t", "n/a"), "holds 'n/a'"),
        (with_value("x", "1,5"), "'x' is mostly numbers, but also holds the text '1,5'"),
        (SMALL.astype({"x": str}), "'x' holds numbers as text"),
        (SMALL.assign(x=1j), "one real number"),
        (SMALL.assign(x=[[1]] * ROWS), "one real number"),
        (SMALL.assign(x=np.nan), "No rows are left .* 'x' in"),
        (SMALL.head(0), "no rows"),
        (SMALL.assign(id=SMALL.index), "Every level of 'id' has one row"),
        (SMALL.assign(id=1), "every row has id = 1"),
        (SMALL.set_index("id"), "reset_index"),
        (SMALL.rename(columns={"z": "x"}), "2 columns named 'x'"),
        ({"y": [1, 2], "x": [1]}, "does not make a table"),
        (np.ones((3, 3)), "must be a pandas or Polars frame"),
        ("no such file.csv", "No such file"),
    ],
)
def test_data(data, message):
    with refused(message):
        ms.fit(FORMULA, data)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
def test_a_response_outside_its_range(family):
    with refused(f"y is -1 at the row labelled 3, but a {family} response must be"):
        ms.fit(FORMULA, SMALL.assign(y=np.where(SMALL.index == 3, -1, 1)), family=family)


def test_too_few_rows():
    with refused("3 fixed coefficients and the data 3 usable rows"):
        ms.fit("y ~ x + s(t)", SMALL.head(3))


@pytest.mark.parametrize("covariance", [ms.Exchangeable(), ms.Unstructured("t"), ms.Known(np.cov)])
def test_a_covariance_that_needs_clusters(covariance):
    with refused("cluster="):
        ms.fit("y ~ t", SMALL, covariance=covariance)


def test_unstructured_needs_a_few_occasions_seen_once_each():
    with refused("up to 50 occasions"):
        ms.fit("y ~ t", SMALL, cluster="id", covariance=ms.Unstructured("x"))
    with refused(r"one row an occasion, but id = \d+ has"):
        ms.fit("y ~ t", VISITS, cluster="id", covariance=ms.Unstructured("half"))


def linked(value, first=0, second=1):
    matrix = np.eye(ROWS)
    matrix[first, second] = matrix[second, first] = value
    return matrix


_PAIR = np.flatnonzero(SMALL["id"] == 2)[:2]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(5), rf"shape \(5, 5\). It must be \({ROWS}, {ROWS}\)"),
        (lambda rows: np.eye(20), r"shape \(20, 20\).*id = 0"),
        (linked(1.5, *_PAIR), "not positive definite for id = 2"),
        (linked(1.0, *_PAIR), "not positive definite for id = 2"),
        (linked(0.5), "links two clusters, id = "),
        (np.triu(linked(0.5, *_PAIR)), "not symmetric"),
        (linked(np.nan), "missing or infinite"),
        ("identity", "must hold numbers"),
    ],
)
def test_known(matrix, message):
    with refused(message):
        ms.fit("y ~ s(t)", SMALL, cluster="id", covariance=ms.Known(matrix))


def test_one_cluster_has_no_cv_or_robust_errors():
    crossed = "y ~ s(t) + (1 | id) + (1 | rater)"
    result = fit(crossed, SMALL)
    for ask in (
        lambda: result.cv,
        lambda: result.cov_params("robust"),
        lambda: fit(crossed, SMALL, select="cv"),
        lambda: fit(crossed, SMALL, se="jackknife"),
    ):
        with refused("crossed random effects make all the rows one cluster"):
            ask()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.predict(SMALL.assign(arm="d")), "'arm' has a level .* never saw: 'd'"),
        (lambda r: r.predict(SMALL.drop(columns="t")), "no column 't'"),
        (lambda r: r.predict(SMALL.assign(x="high")), "holds 'high'"),
        (lambda r: r.predict(SMALL.assign(t=np.inf)), "infinite"),
        (lambda r: r.predict(SMALL.assign(t=pd.Timestamp(0))), "holds dates"),
        (lambda r: r.predict(SMALL.astype({"id": str}), random_effects=True), "same type"),
        (lambda r: r.predict(SMALL, scale="log"), "scale='log'"),
        (lambda r: r.predict_interval(SMALL, level=95), "between 0 and 1"),
        (lambda r: r.predict_interval(SMALL, kind="new"), "kind='new'"),
        (lambda r: r.conf_int(5), "alpha must be"),
        (lambda r: r.cov_params("hc1"), "kind='hc1'"),
        (lambda r: r.curve(), r"Name one of the curves: 's\(t\)', 'bspline\(u\)'"),
        (lambda r: r.curve("s(time)"), r"Did you mean 's\(t\)'"),
        (lambda r: r.curve("s(t)", derivative=4), "from 0 to 3"),
        (lambda r: r.curve("s(t)", at=[1, np.nan]), "none missing"),
        (lambda r: r.curve("s(t)", band="wide"), "band='wide'"),
        (lambda r: r.penalty_matrix("bspline(u)"), "has no penalty"),
    ],
)
def test_questions_to_a_result(ask, message):
    with refused(message):
        ask(two_curves())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda data, r: r.hat_matrix(), "hat_operator.*leverage"),
        (lambda data, r: r.smoother_matrix(), "fewer points"),
        (
            lambda data, r: ms.fit(
                "y ~ s(t, knots='all') + (1 | site)", data.eval("site = id // 5")
            ),
            "factor would have",
        ),
        (lambda data, r: ms.fit("y ~ C(id)", data), r"5,000 levels.*\(1 \| id\)"),
        (lambda data, r: ms.fit("y ~ C(id // 2)", data), "2,500 levels"),
        (lambda data, r: ms.fit("y ~ hashed(id, 10**9)", data), "1,000,000,000 levels"),
        (lambda data, r: ms.fit("y ~ bs(t, df=5000)", data), "5,000 columns; the limit is 1,000"),
        (lambda data, r: ms.fit("y ~ cr(t, 10**9)", data), "the limit is 1,000"),
        (lambda data, r: ms.fit("y ~ poly(t, 3000)", data), "the limit is 1,000"),
        (lambda data, r: ms.fit("y ~ ns(t, knots=np.arange(3e3))", data), "the limit is 1,000"),
        (lambda data, r: ms.fit("y ~ bs(t, df=9):C(id % 999)", data), "8,991 columns"),
        (lambda data, r: ms.fit("y ~ (1 + C(id % 900) | half)", data), "900 effects"),
        (lambda data, r: ms.fit("y ~ " + " * ".join(MANY), data), "over 2,000 terms"),
        (lambda data, r: ms.fit(f"y ~ ({' + '.join(MANY)})**20", data), "over 2,000 terms"),
        (lambda data, r: ms.fit("y ~ I(t" + " + t" * 2000 + ")", data), "too many steps"),
        (lambda data, r: ms.fit("y ~ (s(t, knots=1000) | half)", data), "about 200 knots"),
        (lambda data, r: ms.fit("y ~ s(t, by=C(id))", data), "5,000 curves"),
        (
            lambda data, r: ms.fit("y ~ t", data, cluster="half", covariance=ms.Known(np.cov)),
            "10,000 rows of half = False; the limit is 5,000",
        ),
        (
            lambda data, r: ms.fit("y ~ t", data, covariance=ms.Known(banded(len(data)))),
            "the limit is 5,000",
        ),
    ],
)
def test_limits_come_before_anything_large(ask, message):
    data, result = large()
    tracemalloc.start()
    try:
        with refused(message):
            ask(data, result)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.solver
def test_a_factor_that_must_be_counted_is_refused_too():
    with refused("factor would have"):
        ms.fit("y ~ s(t, knots='all') + (1 | id)", large()[0])


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(x > np.median(x))", "s(t / t.std())", "(0 + I(t - t.min()) | id)"],
)
def test_a_statistic_of_the_rows_is_not_recomputed_on_new_ones(term):
    result = fit(f"y ~ z + {term}", SMALL)
    with refused(r"center\(x\)"):
        result.predict(SMALL.head(), random_effects=True)


def test_crossed_effects_whose_factor_would_not_fit():
    first, second = np.random.default_rng(0).integers(60_000, size=(2, 300_000))
    with refused(r"crossed effects \(1 \| .\) and \(1 \| .\) would take .* GiB"):
        ms.fit("y ~ (1 | a) + (1 | b)", {"a": first, "b": second, "y": np.sin(first + second)})


@pytest.mark.parametrize("library", [gzip, bz2, lzma, zipfile])
def test_an_archive_that_unpacks_past_the_limit(tmp_path, library):
    piece, path = b"1,2\n" * 2**20, tmp_path / "large"
    if library is zipfile:
        with (
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open("a", "w") as file,
        ):
            file.writelines([piece] * 130)
    else:
        path.write_bytes(library.compress(piece) * 130)
    packed = np.inf if library is zipfile else path.stat().st_size / 2**20
    with refused(f"unpacks to over {int(np.clip(1_000 * packed, 128, 512))} MiB"):
        ms.read(path)


def test_a_column_named_like_the_intercept():
    with refused("would be named 'Intercept'"):
        ms.fit("y ~ Intercept", SMALL.rename(columns={"x": "Intercept"}))
