"""A formula means what a statistician would think, or it is refused."""

import os
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, SMALL, close, fit, frozen, same_fit

import mixedsmooth as ms

DATA = pd.read_csv(ROOT / "tests" / "reference" / "formulas.csv")
FROM_R = frozen("formulas")
LEVELS = ["none", "low", "mid", "high"]
DOSES = DATA.assign(dose=pd.Categorical(np.array(LEVELS)[[0, 2, 3]][DATA["id"] % 3], LEVELS, True))


def refused(message):
    return pytest.raises(ms.InputError, match=message)


@pytest.mark.parametrize("case", FROM_R["linear"], ids=lambda case: case["formula"])
def test_it_gives_r_s_coefficients_on_r_s_rows(case):
    result = ms.fit(case["formula"], DATA)
    assert result.nobs == case["nobs"]
    close(result.params, case["params"], 1e-9)
    if "outside" in case:
        close(result.predict({"z": [0.2, 3, 7]}), case["outside"], 1e-9)
    close(result.predict_interval()["estimate"], result.fittedvalues)
    if not re.search("groupby|mean|median", case["formula"]):
        predicted = pickle.loads(pickle.dumps(result)).predict(DATA)
        close(predicted[result.fittedvalues.index], result.fittedvalues)
        for row in result.fittedvalues.index[:4]:
            close(result.predict(DATA.loc[row].to_dict()), result.fittedvalues[[row]])


def test_successes_and_failures():
    result = ms.fit("cbind(k, n - k) ~ x + (1 | id)", DATA, family="binomial", select="ml")
    close(result.params, FROM_R["mixed_counts"], 1e-4)
    assert "2 dropped (no trials in 2)" in result.summary()
    with pytest.warns(ms.MixedSmoothWarning, match="varies 1.7 times"):
        plain = ms.fit("cbind(k, n - k) ~ x", DATA, family="binomial")
    close(plain.params, FROM_R["counts"], 1e-7)
    close(plain.bse, FROM_R["counts_se"], 1e-5)


@pytest.mark.parametrize(
    ("terms", "options"), [("sur(t, h=3) + (1 | id)", {}), ("s(t)", {"cluster": "id"})]
)
def test_trials_are_weights_everywhere(terms, options):
    counted = fit(f"cbind(k, n - k) ~ x + {terms}", DATA, family="binomial", **options)
    shares = fit(f"I(k / n) ~ x + {terms}", DATA, family="binomial", weights="n", **options)
    same_fit(counted, shares, 1e-10)
    close(counted.bootstrap(3, seed=0).params, shares.bootstrap(3, seed=0).params)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("s(z, k=6, bs='cr')", "s(z, knots=6)"),
        ("s(z, k=-1)", "s(z)"),
        ("te(x, z, k=c(4, 5))", "te(x, z, knots=(4, 5))"),
        ("s(t) + s(id, bs='re')", "s(t) + (1 | id)"),
        ("x + (1 | factor(id))", "x + (1 | id)"),
        ("s(t, by=factor(smoker))", "s(t, by=C(smoker))"),
        ("s(t, by=relevel(arm, ref='b'))", "s(t, by=C(arm, Treatment('b')))"),
        ("s(sqrt(z)) + offset(log(z))", "s(np.sqrt(z)) + offset(np.log(z))"),
        ("t + (1 + I(t^2) | id)", "t + (1 + I(t**2) | id)"),
    ],
)
def test_mgcv_s_spellings(theirs, ours):
    same_fit(fit(f"y ~ {theirs}", DATA), fit(f"y ~ {ours}", DATA), 1e-9)


def test_a_factor_states_the_event():
    data = DATA.assign(e=np.where(DATA["y"] > 1, "yes", "no"))
    usual = ms.fit("factor(e) ~ x", data, family="binomial")
    turned = ms.fit("relevel(e, ref='yes') ~ x", data, family="binomial")
    close(turned.params, -usual.params)
    assert "is 1 for no" in turned.summary()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + x**2", r"I\(x\*\*2\)"),
        ("x + x^2", r"I\(x\*\*2\)"),
        ("log(z)^2", r"I\(log\(z\)\*\*2\)"),
        ("x:x", r"I\(x\*\*2\)"),
        ("x * x", r"I\(x\*\*2\)"),
        ("z**0.5", r"I\(z\*\*0.5\)"),
        ("(x - 3)**2", r"I\(x - 3\)"),
        ("(x - 1)**2", r"I\(x - 1\)"),
        ("x / 10", r"I\(x / 10\)"),
        ("s(t, by=arm) - arm", "meet=0"),
        ("arm * x - arm + s(t, by=arm)", "meet=0"),
        ("s(t, by=C(site)) - C(site)", "meet=0"),
        ("I(log(x) > 0)", "is nan at the row labelled 0"),
        ("ifelse(cough, log(x), 0)", "is nan at the row"),
        ("s(pmax(sqrt(x), 0.5))", "is nan at the row"),
        ("I(k / n > 0.5 | cough)", "is nan at the row"),
        ("log(x).groupby(id).shift()", "is nan at the row"),
        ("C(site.map({10: 'a', 20: 'b'}))", "none undefined"),
        ("I(site == '10')", "Leave out the quotes"),
        ("I(arm == 1)", "Write '1', in quotes"),
        ("sqrt(z, x)", "too many arguments"),
        ("ifelse(cough, T, 0)", "Did you mean 't'"),
        ("ifelse(cough, 1, F)", "Write FALSE"),
        ("relevel(arm, 'b').fillna('a')", "Set it last"),
        ("I(x & cough)", "0 and 1"),
        ("I(cough^fever)", "a != b"),
        ("I(max(x, 0))", "pmax"),
        ("I(x if cough else z)", "ifelse"),
        ("I(x # z)", "backticks"),
        ("s(t, bs='cc')", "period=12"),
        ("s(t, id, bs='fs')", r"\(s\(t\) \|\| id\)"),
        ("s(id, t, bs='re')", r"\(0 \+ t \| id\)"),
        ("s(t, m=1)", "order="),
        ("s(t, fx=TRUE)", "bspline"),
        ("s(t, k=c(3, 4))", "one number"),
        ("cut(x, 3)", "digitize"),
        ("interaction(arm, site)", "a:b"),
        ("x + strata(id)", "conditional_logistic"),
        ("as.numeric(arm)", "cat.codes"),
        ("I(x - mean(x))", r"center\(x\)"),
        ("splines::ns(x, 3)", "package"),
        ("d$x", "name alone"),
        ("I(site %in% c(10, 20))", "isin"),
        ("factor(t, ordered=TRUE)", r"C\(x, Poly\)"),
        ("factor(t, levels=0:5)", "as a list"),
        ("factor(t, levels=c(0, 1))", "not in its coding: '2'"),
        ("relevel(factor(t), ref=2)", "ref='2' or ref='1'"),
        ("relevel(arm, ref='q')", "no level 'q'"),
        ("poly(x, z, 2)", r"poly\(x, 2\) \* poly\(z, 2\)"),
        ("ns(t > 3, 4)", "between the ends"),
        ("cbind(x, z)", "whole response"),
        ("arctan(x)", r"np.arctan\(\)"),
        ("pd.cut(x, 3)", "Compute that column first"),
    ],
)
def test_what_would_mislead_is_refused_with_the_form_meant(terms, message):
    with refused(message):
        ms.fit(f"y ~ {terms}", DATA)


def test_counts_need_the_binomial_and_no_other_weights():
    with refused("family='binomial'"):
        ms.fit("cbind(k, n - k) ~ x", DATA)
    with refused("Leave out weights"):
        ms.fit("cbind(k, n - k) ~ x", DATA, family="binomial", weights="z")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x - z", r"removes nothing.*I\(x - z\)"),
        ("(x)**2", r"I\(x\*\*2\)"),
        ("lag(x)", r"runs on from one level of 'id' to the next.*groupby\(id\)"),
    ],
)
def test_what_only_may_mislead_is_fitted_with_a_warning(terms, message):
    with pytest.warns(ms.MixedSmoothWarning, match=message):
        assert len(ms.fit(f"y ~ {terms} + (1 | id)", DATA).params) == 2


def test_a_minus_is_harmless_beside_curves_that_meet():
    meeting = "y ~ s(t, by=arm, meet=0)"
    same_fit(fit(f"{meeting} - arm", DATA), fit(meeting, DATA))


def test_names_that_differ_in_punctuation_keep_their_own_state_under_any_hash_seed():
    program = (
        "import pandas as pd, mixedsmooth as ms\n"
        "d = pd.read_csv('tests/reference/formulas.csv').rename(columns={'x': 'a %', 'z': 'a #'})\n"
        "terms = 'scale(`a %`) + poly(`a #`, 2) + I(scale(`a %`) * scale(`a #`))'\n"
        "print(*ms.fit(f'y ~ {terms}', d).params)"
    )
    expected = ms.fit("y ~ scale(x) + poly(z, 2) + I(scale(x) * scale(z))", DATA).params
    for seed in "12":
        variables = os.environ | {"PYTHONHASHSEED": seed}
        printed = subprocess.check_output([sys.executable, "-c", program], env=variables, cwd=ROOT)
        close(printed.split(), expected, 1e-12)


@pytest.mark.parametrize(
    "name", ["center", "scale", "C", "I", "np", "log", "s", "c", "pi", "factor"]
)
def test_a_column_named_like_a_function(name):
    terms = "{0} + center(x) + scale(t) + I({0} * x) + np.log({0}) + C(cough) + log(t + 1)"
    terms += " + factor(arm) + s(n, edf=3)"
    renamed = ms.fit("y ~ " + terms.format(name), DATA.rename(columns={"z": name}))
    same_fit(renamed, ms.fit("y ~ " + terms.format("z"), DATA), 1e-10)


@pytest.mark.parametrize("name", ["yield", "lambda", "bmi.base", "µg", "m²", "größe"])
def test_a_name_that_python_would_refuse_or_change_needs_no_backticks(name):
    formula = "y ~ {0} + log({0}) + s(sqrt({0} + x**2))"
    same_fit(
        fit(formula.format(name), DATA.rename(columns={"z": name})), fit(formula.format("z"), DATA)
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(abs(x) < x.std())",
        "I(x > np.quantile(x, 0.9))",
        "I(x * (x.max() > 1))",
        "I(x.rank() > 3)",
        "I(np.argsort(x) > 0)",
        "I(x.apply(lambda v: v < x.std()))",
        "I([v < x.std() for v in x])",
        "x.groupby(id).transform('first')",
        "scale(x.groupby(id).cumsum())",
        "I(x * len(x))",
        "C(arm.astype(str).astype('category').cat.codes)",
        "offset(x - x.mean())",
    ],
)
def test_a_term_that_depends_on_other_rows_fits_and_never_predicts(term):
    result = ms.fit(f"y ~ z + {term}", DATA)
    for rows in (DATA, DATA.iloc[[3]], DATA.iloc[[3, 50, 7]], DATA.head(0)):
        with refused("depends on all the rows"):
            result.predict(rows)
    close(result.predict_interval()["estimate"], result.fittedvalues)


@pytest.mark.parametrize(
    "term",
    [
        "x.clip(0, 1)",
        "I(x.apply(lambda v: v**2 if v > 0 and v < 1 else 0))",
        "I(-1 < x < 1)",
        "C(np.digitize(x, [0, 1]))",
        "I(arm.str.upper())",
        "arm.isin(['a', 'q'])",
        "np.where(x > 0, x, np.zeros(len(x)))",
        "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
        "scale(x, center=x.median())",
        "I(poly(x, 2)[:, 1])",
        "hashed(site, 2)",
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped as aliased")
def test_a_term_of_its_own_row_predicts(term):
    result = ms.fit(f"y ~ z + {term}", DATA)
    for rows in ([3], [3, 50, 7]):
        close(result.predict(DATA.iloc[rows]), result.fittedvalues.iloc[rows])


@pytest.mark.parametrize(
    "terms",
    ["scale(x) + poly(z, 2)", "ns(z, 3) + bs(x, df=4)", "I(x - x.mean()) + I(z > np.median(z))"],
)
def test_transforms_and_summaries_use_the_rows_fitted(terms):
    same_fit(
        ms.fit(f"gappy ~ {terms}", DATA),
        ms.fit(f"gappy ~ {terms}", DATA.dropna(subset="gappy")),
        1e-12,
    )


@pytest.mark.filterwarnings("ignore:.*multiplies one curve")
def test_a_filled_column_serves_every_part_of_a_model():
    formula = "gappy ~ scale({0}) + s({0}, by=smoker) + (0 + I({0}) | id) + offset({0})"
    filled = DATA.assign(v=DATA["u"].fillna(0))
    result, expected = (
        fit(formula.format(u), filled, covariance=ms.Independence(variance=f"I({u})"))
        for u in ("u.fillna(0)", "v")
    )
    same_fit(result, expected, 1e-9)
    options = {"random_effects": True, "kind": "observation"}
    close(result.predict_interval(filled, **options), expected.predict_interval(filled, **options))


def test_means_and_counts_beside_a_filled_column():
    result = ms.fit("y ~ arm + u.fillna(0) + I(packs > 2) + (1 | id)", DATA)
    assert "60 dropped (packs missing in 60)" in result.summary()
    result = ms.fit("y ~ arm + u.fillna(0) + (1 | id)", DATA, missing="raise")
    at_mean = result.predict({"arm": ["a", "b", "c"], "u": [DATA["u"].mean()] * 3})
    with pytest.warns(ms.MixedSmoothWarning, match="fills the gaps in u"):
        close(result.means("arm").table()["estimate"], at_mean)
    observed = [result.predict(DATA.assign(arm=arm)).mean() for arm in "abc"]
    close(result.means("arm", average="observed").table()["estimate"], observed)
    close(result.slopes("u", at={"u": 0}).table()["estimate"], result.params[["u.fillna(0)"]], 1e-6)


@pytest.mark.parametrize("convert", [lambda c: c, lambda c: pd.Categorical(c, ["c", "b", "a"])])
def test_labels_and_booleans_can_be_filled(convert):
    is_known = DATA["u"].notna()
    data = DATA.assign(
        arm=convert(DATA["arm"].where(is_known)), cough=DATA["cough"].where(is_known)
    )
    expected = DATA.assign(
        arm=DATA["arm"].where(is_known, "unknown"), cough=DATA["cough"] & is_known
    )
    result = ms.fit("y ~ arm.fillna('unknown') + cough.fillna(False):x", data)
    close(result.fittedvalues, ms.fit("y ~ arm + cough:x", expected).fittedvalues)
    close(result.predict(data[~is_known]), result.fittedvalues[~is_known])


def test_a_bootstrap_keeps_each_row_s_lag():
    lagged = DATA.assign(before=DATA.groupby("id")["x"].shift())
    result = fit("gappy ~ x.groupby(id).shift() + (1 | id)", DATA)
    expected = fit("gappy ~ before + (1 | id)", lagged)
    close(result.bootstrap(4, seed=0).params, expected.bootstrap(4, seed=0).params)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(dose >= 'low')", [0, 1, 1, 1]),
        ("dose.cat.codes", [0, 1, 2, 3]),
        ("I(dose.cat.codes**5)", [0, 1, 32, 243]),
    ],
)
def test_an_ordered_factor_keeps_its_declared_levels(term, values):
    result = ms.fit(f"y ~ {term}", DOSES)
    coded = DOSES.assign(v=np.array(values)[DOSES["dose"].cat.codes])
    same_fit(result, ms.fit("y ~ v", coded))
    expected = result.params.iloc[0] + result.params.iloc[1] * np.array(values)
    for dose in (
        LEVELS,
        pd.Categorical(LEVELS, ordered=True),
        pd.Categorical(LEVELS, LEVELS[::-1]),
    ):
        close(result.predict({"dose": dose}), expected)
    with refused("never saw, 'huge'"):
        result.predict({"dose": ["huge"]})


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I(day >= '2020-01-15')", "I(t >= 2)"),
        ("I(factor(site) == '20')", "I(site == 20)"),
        ("C(factor(site, levels=c(30, 10, 20, 40)))", "C(site, Treatment(30))"),
        ("sin(np.pi * x) + ifelse(x > 1, NA, z)", "sin(3.141592653589793 * x) + z.where(x <= 1)"),
        (
            "u.add(packs, fill_value=0)",
            "np.nansum([u, packs], axis=0):I(u.notna() | packs.notna())",
        ),
        ("ifelse(x > 0, log(x), NA)", "log(x.where(x > 0))"),
        ("I(x > 0 & log(x) > -1)", "I(x > exp(-1))"),
        ("round(z, digits=1)", "z.round(1)"),
    ],
)
def test_two_spellings_of_one_term(written, meant):
    data = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * DATA["t"], "D"), Na=140)
    data = data.dropna(subset=["u", "packs"], how="all")
    same_fit(ms.fit(f"y ~ {written}", data), ms.fit(f"y ~ {meant}", data), 1e-9)


def test_pi_beside_a_plaque_index():
    with refused(r"np\.pi"):
        ms.fit("y ~ sin(pi * x)", DATA.assign(PI=1))


def test_a_level_that_formulaic_would_lose_is_refused():
    with refused("'__other'"):
        ms.fit("y ~ arm", DATA.replace({"arm": {"c": "__other"}}))


NAMES = ["CD4 %", "CD4 #", "a b", "a_b", "a.b", "1", "2nd", ".", "class", "np", "C", "it's", 'x"']
NAMES += ["a\\b", "(x", "y ~ x", "a:b", "{t}", "µ", "μ", "I(x)", "v0", "__0", "s(t)", "TRUE", "a|b"]
LETTERS = st.characters(exclude_characters="`", exclude_categories=["C", "Z"])
AWKWARD = st.sampled_from(NAMES) | st.text(LETTERS, min_size=1, max_size=6)
TYPES = {
    "x": ["float64", "Float64", "double[pyarrow]", object],
    "site": ["int8", "uint16", "Int64", "int32[pyarrow]", "float32", object],
    "arm": [object, "string", "category", "string[pyarrow]"],
    "flag": [bool, "boolean", "bool[pyarrow]", object, "int8", float],
    "id": [int, float, str, "category", "Int64", "uint64"],
}
TEMPLATE = (
    "log({y} + 20) ~ {x} * {arm} + scale({site}) + poly({u}, 2) + I({flag} + ({site} > 3)) "
    "+ I(({site} * 100)^2) + I({arm} == 'b'):{u} + s({t}, edf=4) + (1 | {id})"
)


@settings(max_examples=40)
@given(
    st.lists(AWKWARD, min_size=8, max_size=8, unique=True),
    st.fixed_dictionaries({k: st.sampled_from(v) for k, v in TYPES.items()}),
)
def test_names_and_types_do_not_change_a_fit(names, types):
    data = SMALL.assign(flag=SMALL["z"] > 0)[["y", "x", "arm", "site", "u", "flag", "t", "id"]]
    expected = fit(TEMPLATE.format(**{name: name for name in data}), data)
    renamed = data.astype(types).set_axis(names, axis=1)
    result = fit(
        TEMPLATE.format(**{old: f"`{new}`" for old, new in zip(data, names, strict=True)}), renamed
    )
    same_fit(result, expected)
    close(
        result.predict(renamed.iloc[:3], random_effects=True),
        expected.fittedvalues_conditional[:3],
        1e-6,
    )
