"""Things that R's formulas allow and these do not, each with its translation."""

import re

from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.syntax import QUOTED
from mixedsmooth.smoothers import SMOOTHS

_SPELLINGS = {
    r"[~+(]\s*\.\s*($|[-+)*^:])": "A dot does not stand for the other columns. List them.",
    r"\bby\s*=[^(),]*:": "by takes one column. Put the combinations in a new column.",
    r"\w::\w": "Leave out the package's name and the colons, as in ns(t, 4).",
    r"\w\$\w": "Write a column's name alone, with no $. The frame is the second argument.",
    r"%in%\s*(c\(|\d)": "For membership, write I(x.isin([1, 2])).",
    r"%%": "Write a remainder as I(x % 2).",
    r"%/%": "Write a whole quotient as I(x // 2).",
    r"\[\s*,": "Give each column by its name, and not as part of a matrix.",
    r"(=|\bc\()\s*\d+\s*:\s*\d+\s*[,)]": "Write a range as a list, such as [1, 2, 3].",
}
_FUNCTIONS = {
    "t2": "The surface is te(t, u), and its interaction alone is ti(t, u).",
    "lo loess": "A local polynomial is local(t).",
    "rcs": "A restricted cubic spline with k knots is ns(t, df), with df = k - 1; or use s(t).",
    "pspline pb ps": "A penalised spline is s(t).",
    "polym": "Write a product of polynomials as poly(x, 2) * poly(z, 2).",
    "cut": "Cut a number into levels with C(np.digitize(x, [10, 20], right=True)).",
    "interaction paste paste0": (
        "Write the combinations of two factors as a:b. For by=, put them in a new column."
    ),
    "ordered as.ordered": "For an ordered factor's polynomial contrasts, write C(x, Poly).",
    "droplevels": "Unused levels are always ignored, so write the column alone.",
    "as.numeric as.integer as.double": (
        "A number or a boolean needs no conversion. For an ordered factor's places, write "
        "I(x.cat.codes + 1); for numbers held as text, I(x.astype(float))."
    ),
    "as.character": "Write a factor as C(x).",
    "as.logical": "Write a comparison, such as I(x != 0).",
    "as.Date as.POSIXct": "Dates are recognised in a file. In a frame, use pd.to_datetime first.",
    "difftime": "Dates count in days, so write I(end - start).",
    "mean": "Write x.mean(), or centre with center(x).",
    "sd": "Write x.std(), or standardise with scale(x).",
    "var": "Write x.var().",
    "median": "Write x.median().",
    "quantile": "Write np.quantile(x, [0.25, 0.75]).",
    "rank": "Write x.rank().",
    "seq": "Write np.arange(start, stop, step) or np.linspace(first, last, count).",
    "ave": "Write x.groupby(id).transform('mean').",
    "cumsum": "Write x.groupby(id).cumsum().",
    "diff": "Write x.groupby(id).diff().",
    "lead shift": "Write x.groupby(id).shift(), with -1 for the next row.",
    "coalesce replace_na": "Write x.fillna(0).",
    "if_else case_when": "Write ifelse(condition, yes, no).",
    "logit": "Write qlogis(p).",
    "strata": "For matched sets, give family='conditional_logistic' and cluster='set'.",
    "cluster": "Name the clusters with the argument cluster='id'.",
    "frailty random re": "A random intercept is (1 | id).",
    "Error": "Write error strata as random terms, such as (1 | block/plot).",
    "Surv": "There are no survival models. For rates, use family='poisson' and offset(log(time)).",
    "cbind": "cbind(successes, failures) must be the whole response of family='binomial'.",
    "us": "An unstructured covariance of the errors is covariance=ms.Unstructured('visit').",
    "ar1 ou": "Serial errors are covariance=ms.AR1('time').",
    "toep toeph": "A correlation for each lag is covariance=ms.Toeplitz('visit').",
    "mat gau": "A spatial field is covariance=ms.Spatial(['x', 'y']), or the smooth tp(x, y).",
    "diag": "Independent random effects are (1 + t || id).",
}
_BY_FUNCTION = {name: advice for names, advice in _FUNCTIONS.items() for name in names.split()}

# What mgcv's bases and options of a smooth become here.
BASES = {
    "tp": "A thin-plate surface is tp(x, y). In one variable it is the cubic spline, s(t).",
    "ps": "s() is a penalised spline too, so leave out bs. Unpenalised B-splines are bspline(t).",
    "cc": "A cyclic curve is s(t, period=12).",
    "fs": "A curve for each subject is (s(t) || id).",
    "sz": "A curve for each level is s(t, by=arm).",
    "re": "A random intercept is (1 | id), and a random slope (0 + t | id).",
    "cs": "A curve that can shrink to zero is s(t, shrink=True).",
    "ad": "A curve whose smoothness varies is s(t, adaptive=True).",
    "gp": "For a Gaussian process in time, give covariance=ms.AR1('t'); in space, ms.Spatial.",
}
BASES |= {"cp": BASES["cc"], "ts": BASES["cs"], "bs": BASES["ps"], "ds": BASES["tp"]}
SMOOTH_OPTIONS = {
    "m": "The derivative that is penalised is order=.",
    "sp": "Fix the smoothness with edf=, or with lam=, which is on another scale than sp.",
    "fx": "An unpenalised curve is bspline(t, df=6).",
    "df": "Fix a curve's degrees of freedom with edf=.",
    "pc": "Curves sum to zero over their rows. Those of a factor's levels can meet=.",
    "id": "Each curve has its own λ. To share one, give each the same lam=.",
}


def refuse_r_syntax(formula: str) -> None:
    """Refuse a formula that uses syntax peculiar to R, and say what to write instead."""
    bare = re.sub(QUOTED, "_", formula)
    advices = [advice for pattern, advice in _SPELLINGS.items() if re.search(pattern, bare)]
    called = re.findall(r"(?<![\w.])([\w.]+)\(", re.sub(r"^\s*cbind", "", bare))
    foreign = _BY_FUNCTION.keys() - SMOOTHS.keys()
    advices += [_BY_FUNCTION[name] for name in called if name in foreign]
    if advices:
        raise InputError(f"Cannot read the formula {formula!r}. {advices[0]}")
