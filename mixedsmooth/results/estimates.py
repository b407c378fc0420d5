"""Adjusted means and slopes, and the contrasts between them."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import (
    InputError,
    MixedSmoothWarning,
    enumerate_few,
    require_room,
    suggest,
)
from mixedsmooth.families.links import Identity, Link, Log
from mixedsmooth.inference import multiplicity
from mixedsmooth.inference.linearised import Linearised
from mixedsmooth.inference.reference import Reference, p_values
from mixedsmooth.inference.scales import on_link
from mixedsmooth.inference.wald import Outcome, wald
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.linalg.symmetric import root_of
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.options import require_choice, require_flag, require_share
from mixedsmooth.results import contrasts
from mixedsmooth.results.plots.estimate_plots import plot_estimates
from mixedsmooth.results.sections import Section, as_html
from mixedsmooth.results.wald_tables import exponentiated, require_logarithms, wald_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ADJUSTMENTS = ("auto", "none", "holm", "bonferroni", "simultaneous")
_FAMILIES: dict[str | None, str] = {
    "pairs": ", adjusted by Tukey's method",
    "reference": ", adjusted by Dunnett's method",
}
_DRAWS = 100_000  # for a family of tests, whose p-values are then good to about half a percent


@dataclass(frozen=True)
class Meaning:
    """What some estimates are.

    Attributes
    ----------
    label : for the axis of a plot
    scale : "link" if they are under a link, "response" if they are back from one, and else "plain"
    link : on whose scale their intervals are symmetric, and their null value is zero
    numbers : the columns of `by` whose values are numbers, and not levels or contrasts
    source : the link of the linear predictor that they come from
    held : sentences on how the other columns and the random effects were held or averaged
    over, family : the column of the last contrast, and whether that took "pairs" or a "reference"
    """

    label: str
    scale: str
    link: Link
    numbers: frozenset[str]
    source: Link
    held: tuple[str, ...] = ()
    over: str | None = None
    family: str | None = None


class Estimates:
    """Adjusted means, slopes or contrasts, made by `Result.means` and `Result.slopes`.

    There is one for each combination of the values of the columns in `by`. They use the fit's `se`
    and `df`.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.read("examples/data/macs_cd4_percent.csv")
    >>> fit = ms.fit("cd4_percent ~ age + s(time, by=C(smoker)) + (1 | id)", data)
    >>> means = fit.means(["time", "smoker"], at={"time": [1, 5]})
    >>> means.contrast("smoker", reference=0).table()["estimate"].round(1).to_dict()
    {(1.0, '1 - 0'): 1.8, (5.0, '1 - 0'): 1.9}
    """

    def __init__(
        self,
        fit: Estimate,
        reference: Reference,
        estimates: Linearised,
        axes: dict[str, pd.Index],
        meaning: Meaning,
    ) -> None:
        self._fit, self._reference, self._estimates = fit, reference, estimates
        self._axes, self._meaning = axes, meaning

    @property
    def _heading(self) -> str:
        return self._meaning.label + _FAMILIES.get(self._meaning.family, "")

    def __repr__(self) -> str:
        lines = self._heading, self.table().to_string(max_rows=60), *self._meaning.held
        return "\n".join(filter(None, lines))

    def _repr_html_(self) -> str:
        table = self.table().to_html(max_rows=60, classes="tex2jax_ignore mathjax_ignore")
        note = Section(lines=[" ".join(filter(None, self._meaning.held))])
        return f"{as_html([Section(self._heading)])}\n{table}\n{as_html([note])}"

    @property
    def _index(self) -> pd.Index:
        axes = [*self._axes.values()]
        if len(axes) > 1:
            codes = np.indices([*map(len, axes)]).reshape(len(axes), -1)
            return pd.MultiIndex.from_arrays(
                [axis[places] for axis, places in zip(axes, codes, strict=True)]
            )
        return axes[0].copy() if axes else pd.Index(["overall"])

    def _estimable(self) -> Ints:
        """Return the places of those that the data determine, and warn of the rest."""
        is_estimable = self._estimates.is_estimable
        if not is_estimable.all():
            which = enumerate_few(self._index[~is_estimable].tolist(), 3)
            remedy = "Leave out the term that the fit's warning names as aliased, or narrow at="
            cause = "they depend on an empty cell or an aliased column"
            if self._fit.design.fixed.within:
                cause, remedy = "matched sets give no level", "Take a contrast"
            message = f"The data cannot estimate {which}, which are NaN, because {cause}. {remedy}."
            warnings.warn(message, MixedSmoothWarning, stacklevel=3)
        return np.flatnonzero(is_estimable)

    def _covariance(self, places: Ints) -> Floats:
        require_room(3 * len(places) ** 2, "Their covariance", "Give fewer values in at.")
        return self._estimates[places].covariance(self._fit, self._reference.uncertainty)

    @cached_property
    def _errors_and_df(self) -> tuple[Floats, Floats]:
        with one_thread():
            variances = self._estimates.variances(self._fit, self._reference.uncertainty)
            return np.sqrt(variances), self._reference.of_each(*self._estimates.arguments)

    def table(
        self, level: float = 0.95, adjust: str = "auto", exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate the estimates, with their tests and intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, of each interval or of an adjusted family.
        adjust : {"auto", "none", "holm", "bonferroni", "simultaneous"}, default "auto"
            How p-values and intervals allow for their number. "auto" follows the last contrast:
            Tukey's method for all pairs and Dunnett's against a reference, within each combination
            of the other columns, and otherwise none. The rest take all the rows as one family.
            "simultaneous" uses their correlation, and "holm" has Bonferroni's intervals.
        exponentiate : bool, default False
            Whether to report exp of each estimate, such as an odds ratio from `scale="link"`.

        Returns
        -------
        DataFrame
            The columns of `Result.table`, indexed by `by`. A mean under a link, and a ratio, are
            tested and given their intervals on the link's scale or the log's.

        Notes
        -----
        The null value is zero on the link's scale, which for a risk under the logit is one half,
        and for an expected category the middle of the range. A difference that the model fixes at
        zero, as where curves meet, has no error and a p-value of one.

        Dunnett's and the simultaneous method use seeded simulation, good to about half a percent of
        a p-value. With a sandwich each row has its own degrees of freedom. With many arms of only a
        few clusters each, Tukey's method then rejects too often, and "holm" is safer.
        """
        require_choice("adjust", adjust, ADJUSTMENTS)
        require_share("level", level, 0.95)
        require_flag("exponentiate", exponentiate)
        if exponentiate and (self._meaning.scale == "response" or self._meaning.link != Identity()):
            raise InputError(
                "These estimates are not logarithms, so exponentiate has no meaning. For an odds "
                "or rate ratio, take a contrast of means(scale='link') with no ratio=."
            )
        if exponentiate:
            require_logarithms(self._meaning.source)
        places, (errors, df) = self._estimable(), self._errors_and_df
        values = np.where(self._estimates.is_estimable, self._estimates.values, np.nan)
        families = [*self._families(places[errors[places] > 0], level, adjust)]
        table = wald_table(self._index, values, errors, df, level, self._meaning.link, families)
        if adjust == "holm" and families:
            tested = families[0][0]
            plain = p_values(table["statistic"].to_numpy()[tested], df[tested])
            table.iloc[tested, table.columns.get_loc("pvalue")] = multiplicity.holm(plain)
        return exponentiated(table) if exponentiate else table

    def _families(
        self, places: Ints, level: float, adjust: str
    ) -> Iterator[tuple[Ints, multiplicity.Maximum]]:
        """Yield each set of the rows at `places` that is adjusted together, with its maximum."""
        over, family = self._meaning.over, self._meaning.family
        if adjust in ("holm", "bonferroni"):
            yield places, multiplicity.Bonferroni(len(places))
        elif adjust == "simultaneous":
            yield places, multiplicity.maximum_of(self._covariance(places), level, _DRAWS)
        elif adjust == "auto" and over and family and (count := len(self._axes[over])) > 1:
            grid = np.arange(len(self._estimates.values)).reshape([*map(len, self._axes.values())])
            for members in np.moveaxis(grid, [*self._axes].index(over), -1).reshape(-1, count):
                members = members[np.isin(members, places)]
                if family == "pairs":  # the fewest means that have so many pairs
                    means = math.ceil((1 + math.sqrt(1 + 8 * len(members))) / 2)
                    yield members, multiplicity.Tukey(means)
                else:
                    yield members, multiplicity.maximum_of(self._covariance(members), level, _DRAWS)

    def contrast(
        self,
        over: str,
        reference: Any = None,
        *,
        ratio: bool = False,
        weights: Mapping[str, Any] | None = None,
    ) -> "Estimates":
        """Compare the values of one column, within each combination of the others.

        Parameters
        ----------
        over : str
            The column of `by` whose values are compared.
        reference : value, optional
            The value to take from each of the others. By default every pair is compared, as the
            earlier less the later.
        ratio : bool, default False
            Whether to divide, and not subtract. With `weights`, each estimate is raised to its own.
        weights : dict, optional
            Contrasts of your own, by name. Each is a list with a weight for every value of `over`.

        Returns
        -------
        Estimates
            The contrasts, labelled like "b - a" in that column's place. They can be contrasted in
            turn, for a difference of differences.
        """
        if not isinstance(over, str) or over not in self._axes:
            raise InputError(
                f"contrast takes a column of by, not {over!r}. {suggest(over, self._axes)}"
            )
        require_flag("ratio", ratio)
        labels, mixes, family = contrasts.between(self._axes[over], reference, weights, ratio)
        sizes, place = [*map(len, self._axes.values())], [*self._axes].index(over)
        before, after = (
            sparse.eye_array(math.prod(outer)) for outer in (sizes[:place], sizes[place + 1 :])
        )
        matrix = sparse.kron(before, sparse.kron(sparse.csr_array(mixes), after, "csr"), "csr")
        require_room(
            4 * matrix.shape[0] * self._fit.design.size, "These contrasts", "Give a reference."
        )
        matrix.eliminate_zeros()
        estimates = self._ratios(matrix) if ratio else self._estimates.combined(matrix)
        label = f"{'ratio' if ratio else 'difference'} of {self._meaning.label}"
        link, numbers = Log() if ratio else Identity(), self._meaning.numbers - {over}
        meaning = replace(
            self._meaning, label=label, link=link, numbers=numbers, over=over, family=family
        )
        return Estimates(
            self._fit, self._reference, estimates, self._axes | {over: labels}, meaning
        )

    def _ratios(self, matrix: Sparse) -> Linearised:
        if self._meaning.scale == "link":
            raise InputError(
                "A ratio on the link's scale has no meaning. For an odds or rate ratio, take the "
                "difference and use table(exponentiate=True). For a ratio of means, use "
                "scale='response'."
            )
        values = np.where(self._estimates.is_estimable, self._estimates.values, 1.0)
        if np.any(values <= 0):
            raise InputError(
                f"ratio=True needs positive estimates, and one is {values.min():.4g}. Take "
                "differences."
            )
        logs = self._estimates.transformed(np.log(values), 1 / values).combined(matrix)
        return logs.transformed(np.exp(logs.values), np.exp(logs.values))

    def cov(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            A square frame, labelled like `table()`.
        """
        places, index = self._estimable(), self._index
        covariance = np.full((len(index),) * 2, np.nan)
        covariance[np.ix_(places, places)] = self._covariance(places)
        return pd.DataFrame(covariance, index, index)

    def test(self) -> Outcome:
        """Test that all the estimates are zero, or all the ratios one.

        Returns
        -------
        Outcome
            Wald's test, as from `Result.test`. Its `df` counts the independent estimates.
        """
        estimates = self._estimates[self._estimable()]
        estimates = estimates.transformed(*on_link(self._meaning.link, estimates.values))
        uncertainty, (rows, on_residuals) = self._reference.uncertainty, estimates.arguments
        if on_residuals is None:  # a sandwich may be singular where the estimates are not
            structure = rows @ self._fit.map.model_covariance(rows.T)
        else:
            weights = uncertainty.weights(rows, on_residuals)
            structure = weights.T @ weights
        root = root_of(structure, 1e-9)
        if not root.size:
            raise InputError("The model leaves none of these estimates free, so there is no test.")
        estimates = estimates[np.delete(np.arange(len(rows)), redundant_columns(root.T))]
        covariance = estimates.covariance(self._fit, uncertainty)
        return wald(estimates.values, covariance, self._reference, *estimates.arguments).outcome

    def plot(self, *, level: float = 0.95, band: str = "pointwise", ax: Any = None) -> "Figure":
        """Draw curves with bands along a number, or else points with intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            Whether the intervals are unadjusted, or cover all the estimates at once.
        ax : Axes or Figure, optional
            The axes to draw on, or a figure to add one to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on. The other columns of `by` are told apart by colour, and
            by dashes or markers. A note beneath says how the remaining columns were held.
        """
        require_choice("band", band, ["pointwise", "simultaneous"])
        table = self.table(level, "none" if band == "pointwise" else band)
        meaning = self._meaning
        null = None if meaning.over is None else float(meaning.link.inverse(np.array(0.0)))
        numbers = [name for name in self._axes if name in meaning.numbers]
        return plot_estimates(
            table, self._axes, numbers, meaning.label, null, (level, band), meaning.held, ax
        )
