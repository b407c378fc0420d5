"""Things that R's formulas allow and these do not, each with its translation."""

import re

from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.syntax import QUOTED

_TRANSLATIONS = {
    r"\w\([^()]*\^": "Inside a function, write a power with **, as in I(x**2).",
    r"(?<![\w.])(as\.)?factor\(": "Write a factor as C(x).",
    r"[~+]\s*\.\s*($|[-+])": "A dot does not stand for the other columns. List them.",
    r"[^=!<>]=\s*(TRUE|FALSE)\b": "Write True or False.",
    r"\bs\([^()]*\bbs\s*=": (
        "s() is always a smoothing spline. A random effect is (1 | id), a curve for each "
        "subject is (s(t) | id), and a cyclic curve is s(t, period=12)."
    ),
    r"\b(s|te)\([^()]*\bk\s*=": "A smooth needs no basis size. To set one anyway, use knots=.",
    r"(?<![\w.])(ti|t2)\(": "The surface is te(t, u), which holds both main effects.",
    r"\bby\s*=[^(),]*:": "by takes one column. Combine the factors into a new one.",
}


def refuse_r_syntax(formula: str) -> None:
    """Refuse a formula that uses syntax peculiar to R, and say what to write instead."""
    bare = re.sub(QUOTED, "_", formula)
    for pattern, advice in _TRANSLATIONS.items():
        if re.search(pattern, bare):
            raise InputError(f"Cannot read the formula {formula!r}. {advice}")
