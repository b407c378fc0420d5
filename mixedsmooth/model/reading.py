"""Which columns a formula and its options read. That needs only their names."""

from collections.abc import Iterable

from mixedsmooth.covariance.base import Dependence
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.parse import check_shape, parse
from mixedsmooth.model.codings import Terms, Variable
from mixedsmooth.model.curves import Smooth
from mixedsmooth.model.level_curves import LevelCurves
from mixedsmooth.model.random_effects import reader_of
from mixedsmooth.model.specification import Specification


class FormulaColumns:
    """The readers of each part, which have yet to learn their codings.

    Attributes
    ----------
    mean_columns, slope_columns, level_columns, error_columns : what new rows need for the mean,
        the random slopes, their levels and an error variance
    columns : all that the fit reads
    """

    def __init__(self, specification: Specification, labels: Iterable[object]) -> None:
        self.specification, parsed = specification, parse(specification.formula)
        covariance, weights = specification.covariance, specification.weights
        self._available = available = {name for name in labels if isinstance(name, str)}
        self._response = response = Variable(parsed.response, "the response", available)
        self.response_name = response.name
        self.offsets = [Variable(text, "an offset", available) for text in parsed.offsets]
        self.smooths = [Smooth(term, available, parsed.smooths) for term in parsed.smooths]
        self._terms = Terms(parsed.ordinary, available)
        self.effects = [(spec, reader_of(spec, available)) for spec in parsed.random]
        self._variance = _variance_terms(covariance, available)

        self.mean_columns = _columns_of([self._terms, *self.smooths, *self.offsets])
        self.offset_columns = _columns_of(self.offsets)
        self.slope_columns = _columns_of(reader for _, reader in self.effects)
        self.level_columns = [name for spec in parsed.random for name in spec.grouping]
        self.error_columns = [*self._variance.columns, *covariance.variance_columns()]
        self.error_columns += [weights] if weights else []
        if response.column in self.mean_columns:
            raise InputError(
                f"The response {response.column!r} is also a term of the formula. Remove it there."
            )
        names = [*response.columns, *self.mean_columns, *self.slope_columns, *self.level_columns]
        names += [*self.error_columns, *covariance.columns()]
        names += [specification.cluster] if specification.cluster else []
        names += [*specification.other_columns, *specification.family.columns]
        self.columns = list(dict.fromkeys(names))

    def cells(self) -> list[str]:
        """Return the text of each ordinary term, anywhere, that is more than a column."""
        random = [reader for _, reader in self.effects if isinstance(reader, Terms)]
        readers = [self._terms, self._variance, *random]
        return [text for reader in readers for text in reader.compound_terms()]


def _columns_of(readers: Iterable[Terms | Smooth | Variable | LevelCurves]) -> list[str]:
    return list(dict.fromkeys(name for reader in readers for name in reader.columns))


def _variance_terms(covariance: Dependence, available: set[str]) -> Terms:
    text = (covariance.variance or "1").strip().removeprefix("~")
    check_shape(text)
    return Terms(f"{text} + 1", available)  # `scale` is the intercept, so there always is one
