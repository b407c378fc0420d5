"""Models for the response, one family to a file, and their links."""

from mixedsmooth.families.binomial import Binomial
from mixedsmooth.families.by_cluster import MatchedSets
from mixedsmooth.families.gamma import Gamma
from mixedsmooth.families.gaussian import Gaussian
from mixedsmooth.families.negative_binomial import NegativeBinomial
from mixedsmooth.families.poisson import Poisson
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.options import require_choice
from mixedsmooth.registry import Registry

FAMILIES: Registry[type[ResponseModel]] = Registry(
    Gaussian, Binomial, Poisson, Gamma, NegativeBinomial, MatchedSets
)


def family_named(name: str, link: str | None = None) -> ResponseModel:
    """Return the registered family with that link, or with its default."""
    require_choice("family", name, list(FAMILIES))
    links = {each.name: each for each in FAMILIES[name].links}
    link = next(iter(links)) if link is None else link
    require_choice(f"For family={name!r}, link", link, list(links))
    return FAMILIES[name](links[link])
