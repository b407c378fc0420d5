"""What a linear predictor is, in the words of a paper."""

from mixedsmooth.engines.estimate import Estimate

_OF_A_PROBABILITY = {
    "logit": "log odds of {}",
    "identity": "probability of {}",
    "log": "log probability of {}",
}
_OF_A_MEAN = {"identity": "mean {}", "log": "log mean {}", "sqrt": "square root of mean {}"}
_OF_ZEROS = {"zero": "log odds of an extra zero in {}", "hurdle": "log odds of a zero in {}"}


def response_of(fit: Estimate) -> str:
    """Name the response, with the label that counts as 1 if it had two."""
    model = fit.model
    is_plain = model.event in (None, "True")
    return model.response_name if is_plain else f"{model.response_name} = {model.event}"


def _is_probability(fit: Estimate) -> bool:
    family = fit.model.family
    return family.has_trials or bool(family.columns_for_mean(fit.model.clusters))


def scale_of(fit: Estimate, part: str = "") -> str:
    """Name the linear predictor of the mean or of another `part`, such as "log odds of y"."""
    family, response = fit.model.family, response_of(fit)
    link = family.link.name
    if fit.why_not("response"):  # only the user's criterion knows
        return "linear predictor"
    if part in _OF_ZEROS:
        return _OF_ZEROS[part].format(response)
    if part:
        return f"log {family.parameter_of(part)} parameter of {response}"
    if family.has_categories:
        is_odds = link == "logit"
        return f"log odds of higher {response}" if is_odds else f"latent {response} ({link} scale)"
    if _is_probability(fit):
        return _OF_A_PROBABILITY.get(link, f"{link} of the probability of {{}}").format(response)
    name = _OF_A_MEAN.get(link, f"{link} of mean {{}}").format(response)
    return name + (" (without its zero part)" if {*family.parts} & {*_OF_ZEROS} else "")


def ratio_of(fit: Estimate, part: str = "") -> str | None:
    """Name exp of a coefficient, such as "odds ratio", if the link makes it a ratio."""
    family = fit.model.family
    if part:
        return "odds ratio" if part in _OF_ZEROS else f"ratio of {family.parameter_of(part)}"
    if fit.why_not("response"):
        return None
    if _is_probability(fit) or family.has_categories:
        return {"logit": "odds ratio", "log": "risk ratio"}.get(family.link.name)
    return "ratio of means" if family.link.name == "log" else None


def is_subject_specific(fit: Estimate, part: str = "") -> bool:
    """Say whether averaging over the random effects would change an effect on that predictor."""
    return bool(fit.model.random) and not part and fit.model.family.link.name != "identity"


def about_convergence(fit: Estimate) -> str:
    """Return a sentence if the fit did not converge, which its picture must not hide."""
    return "The fit did not converge." if fit.failure else ""


def capitalised(phrase: str) -> str:
    """Return a phrase with a capital, leaving the case of any names in it."""
    return phrase[:1].upper() + phrase[1:]
