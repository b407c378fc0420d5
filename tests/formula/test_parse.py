"""From the text of a formula to its parts."""

from dataclasses import dataclass

import pytest

import mixedsmooth as ms
from mixedsmooth.formula.parse import parse
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.spline_term import Spline


def test_each_kind_of_term_goes_to_its_place():
    parts = parse("np.log(y) ~ x - 1 + s(`a b`, by=g, order=3) + (1 + t || site/id) + offset(w)")
    (smooth,) = parts.smooths
    assert (parts.response, parts.ordinary, parts.offsets) == ("np.log(y)", "1 + x - 1", ("w",))
    assert (smooth.label, smooth.order) == ("s(a b, by=g)", 3)
    assert [term.grouping for term in parts.random] == [("site",), ("site", "id")]
    assert not any(term.correlated for term in parts.random)


def test_the_parser_reads_the_registry():
    @dataclass(frozen=True, eq=False)
    class Quintic(Spline):
        name = "quintic"
        order: int = 3

    assert not parse("y ~ quintic(t)").smooths
    SMOOTHS.add(Quintic)
    assert [(term.label, term.order) for term in parse("y ~ quintic(t)").smooths] == [
        ("quintic(t)", 3)
    ]
    with pytest.raises(ms.InputError, match=r"quintic\(\) must be a term of its own"):
        parse("y ~ x:quintic(t)")
