"""The table of estimates, tests and intervals that coefficients, means and contrasts share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import Identity, Link
from mixedsmooth.inference.multiplicity import Maximum
from mixedsmooth.inference.reference import critical_values, p_values
from mixedsmooth.inference.scales import limits, on_link

_COLUMNS = ["estimate", "se", "df", "statistic", "pvalue", "lower", "upper"]


def wald_table(
    index: pd.Index,
    values: Floats,
    errors: Floats,
    df: Floats,
    level: float,
    link: Link | None = None,
    families: Sequence[tuple[Ints, Maximum]] = (),
) -> pd.DataFrame:
    """Return the table, with tests and intervals on the scale of any `link`.

    The rows of each of the `families` are adjusted together. An estimate that the model fixes at
    its null value has a statistic of zero.
    """
    link = link or Identity()
    centres, rates = on_link(link, values)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = np.where(centres == 0, 0.0, centres / np.abs(errors * rates))
    pvalues, critical = p_values(statistics, df), critical_values(level, df)
    for members, maximum in families:
        by_df = {
            degrees: maximum.critical_value(level, degrees) for degrees in set(df[members].round(4))
        }
        critical[members] = [by_df[degrees] for degrees in df[members].round(4)]
        pvalues[members] = [*map(maximum.p_value, statistics[members], df[members])]
    columns = values, errors, df, statistics, pvalues, *limits(link, values, errors, critical)
    return pd.DataFrame(np.where(np.isnan(values), np.nan, columns).T, index, _COLUMNS)


def require_logarithms(link: Link) -> None:
    """Refuse to exponentiate differences on the scale of a link that makes no ratio of them."""
    if not link.gives_log_ratios:
        raise InputError(
            f"Under the {link.name} link, exp of an estimate is no ratio of odds or rates. Leave "
            "out exponentiate, and compare means() with ratio=True."
        )


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for exp of its estimates, whose standard errors follow by the delta method."""
    with np.errstate(over="ignore"):
        table = table.assign(**np.exp(table[["estimate", "lower", "upper"]]))
    return table.assign(se=table["se"] * table["estimate"])
