"""How adjusted means hold, or average over, the columns that are not in `by`."""

from collections.abc import Iterator

import pandas as pd

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.scales import Scale
from mixedsmooth.results.plots.lettering import listed, shown
from mixedsmooth.results.plots.scale_names import about_convergence, scale_of
from mixedsmooth.results.reference_grid import ReferenceGrid


def about_means(fit: Estimate, grid: ReferenceGrid, average: str, scale: Scale) -> Iterator[str]:
    """Yield the sentences that say what some means, and so their slopes or contrasts, are of."""
    yield about_convergence(fit)
    family, given, free = fit.model.family, grid.given_values(), grid.free_columns()
    held = [f"{name} = {shown(values[0])}" for name, values in given.items() if len(values) == 1]
    equal = [
        f"{name} = {', '.join(map(shown, values))}"
        if len(values) <= 5
        else f"{len(values):,} values of {name}"
        for name, values in given.items()
        if len(values) > 1
    ]
    if held:
        yield f"At {listed(held, 12)}."
    if average == "balanced":
        numbers = [name for name in free if not grid.is_factor(name)]
        if means := [f"{name} = {_rounded(grid.mean_of(name))}" for name in numbers]:
            yield f"Held at {'their means' if means[1:] else 'its mean'}: {listed(means, 12)}."
        if factors := [name for name in free if grid.is_factor(name)]:
            equal.insert(0, f"the levels of {listed(factors, 12)}")
    elif free:
        yield f"Averaged over the fitted rows' values of {listed(free, 12)}."
    if equal:
        where = ", on the link scale" if average == "balanced" and scale.name != "link" else ""
        yield f"Averaged equally over {', and '.join(equal)}{where}."
    if fit.model.random and not scale.of:
        is_marginal = scale.name == "marginal"
        yield "Averaged over the random effects." if is_marginal else "Random effects are zero."
    if family.has_categories and scale.name == "link":
        yield f"The scale is that of {scale_of(fit)}, with the thresholds left out."
    elif family.has_categories:
        yield "The mean is the expected category."
    elif {"zero", "hurdle"} & {*family.parts} and not (scale.is_overall or scale.of):
        yield "The mean is that of the family without its zero part."


def _rounded(mean: float | pd.Timestamp | pd.Timedelta) -> str:
    if isinstance(mean, pd.Timestamp | pd.Timedelta):
        return shown(mean.round("s"))
    return shown(mean, 4)
