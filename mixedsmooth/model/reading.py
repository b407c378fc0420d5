"""Which columns a formula and its options read. That needs only their names."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from mixedsmooth.covariance.base import Dependence
from mixedsmooth.data.table import Input, columns_of, reads_other_rows
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.formula.expression import Expression
from mixedsmooth.formula.parse import ParsedFormula, parse
from mixedsmooth.formula.r_syntax import refuse_r_syntax
from mixedsmooth.formula.syntax import check_shape
from mixedsmooth.model.codings import Terms
from mixedsmooth.model.curves import Smooth
from mixedsmooth.model.level_curves import LevelCurves
from mixedsmooth.model.parts import parse_part
from mixedsmooth.model.random_effects import reader_of
from mixedsmooth.model.specification import Specification
from mixedsmooth.model.variable import Variable


class PredictorTerms(NamedTuple):
    """The terms of one linear predictor, whose `name` is that of a part, or empty for the mean."""

    name: str
    terms: Terms
    smooths: list[Smooth]
    offsets: list[Variable]

    @classmethod
    def of(cls, parsed: ParsedFormula, available: set[str], name: str, place: int) -> Self:
        """Return the readers for a formula, which is that of the predictor at that `place`."""
        offsets = [Variable(text, "an offset", available) for text in parsed.offsets]
        smooths = [Smooth(term, available, parsed.smooths, name, place) for term in parsed.smooths]
        return cls(name, Terms(parsed.ordinary, available), smooths, offsets)

    @property
    def inputs(self) -> list[Input]:
        """The columns and expressions that it reads."""
        return _inputs_of([self.terms, *self.smooths, *self.offsets])


class FormulaColumns:
    """The readers of each part, which have yet to learn their codings.

    Attributes
    ----------
    predictors : the terms of the mean, and then of each of the family's parts
    offsets, smooths : those of all the predictors
    mean_inputs, slope_inputs, error_inputs : the columns and expressions that new rows need for the
        predictors, the random slopes and an error variance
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
        formulas = {"": parsed}
        formulas |= {p: parse_part(p, specification.parts[p]) for p in specification.family.parts}
        self.predictors = [
            PredictorTerms.of(formula, available, part, place)
            for place, (part, formula) in enumerate(formulas.items())
        ]
        self.offsets = [offset for predictor in self.predictors for offset in predictor.offsets]
        self.smooths = [smooth for predictor in self.predictors for smooth in predictor.smooths]
        _require_no_bandwidth(specification.family, self.smooths)
        self.effects = [(spec, reader_of(spec, available)) for spec in parsed.random]
        self._variance = _variance_terms(covariance, available)

        self.mean_inputs = _inputs_of(self.predictors)
        self.slope_inputs = _inputs_of(reader for _, reader in self.effects)
        self.error_inputs = [*self._variance.inputs, *covariance.variance_columns()]
        self.error_inputs += [self.weights] if self.weights else []
        self.mean_columns = columns_of(self.mean_inputs)
        self.offset_columns = columns_of(_inputs_of(self.offsets))
        self.slope_columns = columns_of(self.slope_inputs)
        self.error_columns = columns_of(self.error_inputs)
        self.level_columns = [name for spec in parsed.random for name in spec.grouping]
        # An earlier response, as in y.groupby(id).shift(), is a covariate like any other.
        at_once = [source for source in self.mean_inputs if not reads_other_rows(source)]
        if self._response.column in columns_of(at_once):
            raise InputError(
                f"The response {self.response_name!r} is also a term of the formula. Remove it "
                "there."
            )
        self.inputs = [*self._response.inputs, *self.mean_inputs, *self.slope_inputs]
        self.inputs += [*self.level_columns, *self.error_inputs, *covariance.columns()]
        self.inputs += specification.cluster
        self.inputs += [*specification.other_columns, *specification.family.columns]
        self.columns = columns_of(self.inputs)

    def cells(self) -> list[str]:
        """Return the text of each ordinary term, anywhere, that is more than a column."""
        random = [reader for _, reader in self.effects if isinstance(reader, Terms)]
        readers = [*(predictor.terms for predictor in self.predictors), self._variance, *random]
        return [text for reader in readers for text in reader.compound_terms()]


def _inputs_of(
    readers: Iterable[Terms | Smooth | Variable | LevelCurves | PredictorTerms],
) -> list[Input]:
    return [source for reader in readers for source in reader.inputs]


def _require_no_bandwidth(family: ResponseModel, smooths: list[Smooth]) -> None:
    if family.has_kernels and not family.parts:
        return
    option = f"{family.parts[0]}=" if family.parts else f"family={family.name!r}"
    for smooth in (smooth for smooth in smooths if smooth.term.has_bandwidth):
        raise InputError(
            f"{smooth.label} smooths one linear predictor with all else known, so it cannot go "
            f"with {option}. Use s({smooth.term.variable})."
        )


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
