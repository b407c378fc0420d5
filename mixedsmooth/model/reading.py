"""Which columns a formula and its options read. That needs only their names."""

from collections.abc import Iterable

from mixedsmooth.covariance.base import Dependence
from mixedsmooth.data.table import Input, columns_of, reads_other_rows
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.expression import Expression
from mixedsmooth.formula.parse import parse
from mixedsmooth.formula.r_syntax import refuse_r_syntax
from mixedsmooth.formula.syntax import check_shape
from mixedsmooth.model.codings import Terms
from mixedsmooth.model.curves import Smooth
from mixedsmooth.model.level_curves import LevelCurves
from mixedsmooth.model.random_effects import reader_of
from mixedsmooth.model.specification import Specification
from mixedsmooth.model.variable import Variable


class FormulaColumns:
    """The readers of each part, which have yet to learn their codings.

    Attributes
    ----------
    mean_inputs, slope_inputs, error_inputs : the columns and expressions that new rows need for the
        mean, the random slopes and an error variance
    mean_columns, slope_columns, error_columns : the columns that those read
    level_columns : what new rows need for the levels of the random terms
    weights : the column of weights, or the expression for the trials of cbind(successes, failures)
    inputs, columns : all that the fit reads
    """

    def __init__(self, specification: Specification, labels: Iterable[object]) -> None:
        self.specification, parsed = specification, parse(specification.formula)
        covariance, response = specification.covariance, parsed.response
        self._available = available = {name for name in labels if isinstance(name, str)}
        self.weights: Input | None = specification.weights
        if parsed.counts:
            _require_trials(specification, parsed.response)
            self.weights = Expression("({}) + ({})".format(*parsed.counts), available)
            response = f"({parsed.counts[0]}) / ({self.weights.text})"
        self._response = Variable(response, "the response", available)
        self.response_name = self._response.name = self._response.column or parsed.response
        self.offsets = [Variable(text, "an offset", available) for text in parsed.offsets]
        self.smooths = [Smooth(term, available, parsed.smooths) for term in parsed.smooths]
        self._terms = Terms(parsed.ordinary, available)
        self.effects = [(spec, reader_of(spec, available)) for spec in parsed.random]
        self._variance = _variance_terms(covariance, available)

        self.mean_inputs = _inputs_of([self._terms, *self.smooths, *self.offsets])
        self.slope_inputs = _inputs_of(reader for _, reader in self.effects)
        self.error_inputs = [*self._variance.inputs, *covariance.variance_columns()]
        self.error_inputs += [self.weights] if self.weights else []
        self.mean_columns = columns_of(self.mean_inputs)
        self.offset_columns = columns_of(_inputs_of(self.offsets))
        self.slope_columns = columns_of(self.slope_inputs)
        self.error_columns = columns_of(self.error_inputs)
        self.level_columns = [name for spec in parsed.random for name in spec.grouping]
        # An earlier response, as in y.groupby(id).shift(), is a covariate like any other.
        at_once = [own for own in self.mean_inputs if not reads_other_rows(own)]
        if self._response.column in columns_of(at_once):
            raise InputError(
                f"The response {self.response_name!r} is also a term of the formula. Remove it "
                "there."
            )
        self.inputs = [*self._response.inputs, *self.mean_inputs, *self.slope_inputs]
        self.inputs += [*self.level_columns, *self.error_inputs, *covariance.columns()]
        self.inputs += [specification.cluster] if specification.cluster else []
        self.inputs += [*specification.other_columns, *specification.family.columns]
        self.columns = columns_of(self.inputs)

    def cells(self) -> list[str]:
        """Return the text of each ordinary term, anywhere, that is more than a column."""
        random = [reader for _, reader in self.effects if isinstance(reader, Terms)]
        readers = [self._terms, self._variance, *random]
        return [text for reader in readers for text in reader.compound_terms()]


def _inputs_of(readers: Iterable[Terms | Smooth | Variable | LevelCurves]) -> list[Input]:
    return [own for reader in readers for own in reader.inputs]


def _require_trials(specification: Specification, response: str) -> None:
    if not specification.family.has_trials:
        raise InputError(
            f"{response} gives successes and failures, so it needs family='binomial'. For two "
            "outcomes of each subject, stack them in one column."
        )
    if specification.weights:
        raise InputError(f"{response} gives the trials, which are the weights. Leave out weights=.")


def _variance_terms(covariance: Dependence, available: set[str]) -> Terms:
    text = (covariance.variance or "1").strip().removeprefix("~")
    check_shape(text)
    refuse_r_syntax(f"~ {text}")
    return Terms(f"{text} + 1", available)  # `scale` is the intercept, so there always is one
