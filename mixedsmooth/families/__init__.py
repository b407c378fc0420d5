"""Models for the response, one family to a file, and their links."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.families.beta import Beta
from mixedsmooth.families.binomial import Binomial
from mixedsmooth.families.by_cluster import MatchedSets
from mixedsmooth.families.gamma import Gamma
from mixedsmooth.families.gaussian import Gaussian
from mixedsmooth.families.links import Link, Log
from mixedsmooth.families.negative_binomial import NegativeBinomial
from mixedsmooth.families.negative_binomial_1 import LinearNegativeBinomial
from mixedsmooth.families.ordinal import Ordinal
from mixedsmooth.families.poisson import Poisson
from mixedsmooth.families.probability_links import Logit
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.families.student_t import StudentT
from mixedsmooth.families.tweedie import Tweedie
from mixedsmooth.families.zeros import Hurdle, ZeroInflated
from mixedsmooth.options import require_choice
from mixedsmooth.registry import Registry

FAMILIES: Registry[type[ResponseModel]] = Registry(
    Gaussian,
    Binomial,
    Poisson,
    Gamma,
    NegativeBinomial,
    LinearNegativeBinomial,
    Ordinal,
    Beta,
    Tweedie,
    StudentT,
    MatchedSets,
)
# The linear predictors that a family may have besides the mean's, each with its link.
PARTS: dict[str, Link] = {"zero": Logit(), "hurdle": Logit(), "dispersion": Log()}


def family_named(name: str, link: str | None = None, parts: Collection[str] = ()) -> ResponseModel:
    """Return the registered family with that link, or with its default, and those `PARTS`."""
    require_choice("family", name, list(FAMILIES))
    links = {each.name: each for each in FAMILIES[name].links}
    link = next(iter(links)) if link is None else link
    require_choice(f"For family={name!r}, link", link, list(links))
    family: Any = FAMILIES[name](links[link])
    for part in parts:
        if not _takes(family, part):
            others = [other for other, kind in FAMILIES.items() if _takes(kind, part)]
            raise InputError(
                f"{part}= has no meaning for family={name!r}. It is for "
                f"{enumerate_few(others, len(others))}."
                + (" Use hurdle=." if part == "zero" and _takes(family, "hurdle") else "")
            )
    if "zero" in parts and "hurdle" in parts:
        raise InputError("zero= and hurdle= are two accounts of the same zeros. Give one.")
    if "dispersion" in parts:
        family = replace(family, parts=("dispersion",))
    for kind in (ZeroInflated, Hurdle):
        family = kind.around(family) if kind.part in parts else family
    return family


def _takes(family: Any, part: str) -> bool:
    return bool(family.dispersion) if part == "dispersion" else part in family.zero_parts
