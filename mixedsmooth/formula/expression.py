"""An expression in a formula, such as np.log(x) or scale(`CD4 %`), and the columns it reads."""

import ast
import builtins
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Ints
from mixedsmooth.data.column_names import single_column
from mixedsmooth.data.columns import plain_values
from mixedsmooth.data.selection import Selection
from mixedsmooth.data.table import Values
from mixedsmooth.exceptions import InputError, cause_of, suggest
from mixedsmooth.formula.bases import LEARNING
from mixedsmooth.formula.by_row import ByRow
from mixedsmooth.formula.evaluation import Evaluation, Lesson
from mixedsmooth.formula.functions import (
    ALONG_ROWS,
    CHOOSING,
    CONSTANTS,
    FACTORS,
    FILLING,
    NAMESPACE,
    OF_OTHER_ROWS,
    SKIPPING,
)
from mixedsmooth.formula.steps import called, is_column, is_logic, words_of
from mixedsmooth.formula.syntax import python_tree
from mixedsmooth.quiet import ignoring

_FUNCTIONS = {*NAMESPACE, *LEARNING, *FACTORS}
_TYPES = ("int", "float", "str", "bool")


def column_named(text: str, available: set[str]) -> str | None:
    """Return the column that `text` names. `a.b` is one, unless only `a` is."""
    name = single_column(text)
    if name and "`" not in text and not _is_among(name, available):
        head, _, rest = name.partition(".")
        if head in available and hasattr(pd.Series, rest.partition(".")[0]):
            return None
    return name


class Expression:
    """Python that gives each row a value from some of the `available` columns.

    Attributes
    ----------
    text : its usual spelling, which names its coefficients
    sees_gaps : whether a row that lacks one of its `columns` may still have a value
    reads_dropped_rows : whether it fills gaps or reaches along the rows, and so must see them all
    reads_other_rows : whether it reaches along the rows or within groups
    crosses_clusters : whether it reaches along the rows with no regard to any grouping
    """

    def __init__(self, text: str, available: set[str]) -> None:
        tree = python_tree(text)
        self.text = ast.unparse(tree)  # before the marking changes it
        self._tree = _Columns(text, available).marked(tree)
        nodes = list(ast.walk(self._tree))
        self.columns = [
            *dict.fromkeys(ast.unparse(node)[1:-1] for node in nodes if is_column(node))
        ]
        words = set().union(*map(words_of, nodes))
        self.reads_other_rows = bool(words & OF_OTHER_ROWS)
        self.reads_dropped_rows = self.reads_other_rows or bool(words & FILLING)
        is_chain = any(len(getattr(node, "ops", ())) > 1 for node in nodes)
        chooses = bool(words & (CHOOSING | SKIPPING)) or any(map(is_logic, nodes)) or is_chain
        self.sees_gaps = self.reads_dropped_rows or chooses
        self.crosses_clusters = bool(words & ALONG_ROWS) and "groupby" not in words

    def gaps(self, rows: Selection, lesson: Lesson | None) -> Bools:
        """Mark the rows in which it is missing."""
        with self._explaining():
            value, _ = self._value(rows, np.arange(len(rows)), lesson)
        return ~np.isin(np.arange(len(rows)), np.append(value.places, value.undefined))

    def values(self, rows: Selection, used: Ints, lesson: Lesson | None) -> tuple[Values, Lesson]:
        """Return its values at the `used` places among the rows, and what it learnt there.

        Given a fit's `lesson`, it applies that and learns nothing.
        """
        with self._explaining():
            value, lesson = self._value(rows, used, lesson)
            data = value.with_gaps(used)  # whoever uses these refuses a NaN, and names its row
            if np.ndim(data) == 1:
                data = plain_values(pd.Series(data).reset_index(drop=True))
            else:
                data = pd.DataFrame(data, dtype=float).reset_index(drop=True)
                data = data.set_axis(value.basis.get("parts") or data.columns, axis=1)
        return Values(data, value.coding, value.basis.get("spans_intercept", False)), lesson

    def require_rowwise(self, lesson: Lesson) -> None:
        """Refuse new rows if a value depends on the other rows."""
        if not lesson.is_rowwise:
            raise InputError(
                f"{self.text} depends on all the rows, as x - x.mean() does, and would mean "
                "something else on new ones or on a partition. Compute the column first. For data "
                "in memory, center(x) and scale(x) also remember the fit's values."
            )

    def _value(self, rows: Selection, used: Ints, lesson: Lesson | None) -> tuple[ByRow, Lesson]:
        if lesson is None:
            lesson = Lesson()
            value = Evaluation(rows, lesson, used).value(self._tree)
        else:  # on a copy, since several threads may predict at once
            copied = Lesson(dict(lesson.levels), lesson.arguments, lesson.states)
            value = Evaluation(rows, copied, None).value(self._tree)
            self._require_known_codes(rows, lesson)
        if isinstance(value, ByRow):
            return value, lesson
        if np.shape(value)[:1] != (len(rows),):
            raise InputError(f"{self.text!r} must give one number or label for each row.")
        lesson.is_rowwise = False
        return ByRow(np.asarray(value), np.arange(len(rows))), lesson

    def _require_known_codes(self, rows: Selection, lesson: Lesson) -> None:
        for name, known in lesson.levels.items() if ".codes" in self.text else ():
            if not (column := rows.operand(name, True)).isin(known.categories).all():
                level = column[~column.isin(known.categories)].iloc[0]
                raise ValueError(f"column {name!r} has a level that the fit never saw, {level!r}")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Report any failure as bad input, since a formula runs the user's Python."""
        try:
            # We hold labels as categories, and pandas 2 warns of every grouping by those.
            with np.errstate(all="ignore"), ignoring(FutureWarning):
                yield
        except InputError:
            raise
        except Exception as error:
            cause = cause_of(error).rstrip(".")
            if "truth value" in cause:
                cause = "to choose in each row, use ifelse, pmin, pmax or x.isin([1, 2])"
            elif unknown := re.search(r"unexpected keyword argument '(\w+)'", cause):
                cause = _OPTIONS.get(unknown[1], f"there is no option {unknown[1]!r}")
            elif ".dt accessor" in cause:
                cause = "in a formula, dates are days since the earliest. Compute that column first"
            elif "Categorical" in cause:
                cause += ". A column of labels takes == and isin, and < if it is ordered"
            raise InputError(f"Cannot evaluate {self.text!r}: {cause}.") from error


_MEANT = {"T": "Write TRUE.", "F": "Write FALSE.", "NULL": "Leave that option out, or write None."}
_OPTIONS = {
    "exclude": "to keep missing values as a level, write x.fillna('missing')",
    "ordered": "for an ordered factor's polynomial contrasts, write C(x, Poly)",
    "intercept": "bs() calls that option include_intercept",
    "boundary_knots": "bs() takes those as lower_bound and upper_bound",
    "na_rm": "a summary always skips missing values, so leave out na.rm",
}


class _Columns(ast.NodeTransformer):
    """Puts backticks around every name that is a column, so that it cannot hide a function."""

    def __init__(self, text: str, available: set[str]) -> None:
        self._text, self._available = text, available

    def marked(self, tree: ast.expr) -> ast.expr:
        """Return the tree with its columns marked. A name that is nothing else counts as one."""
        nodes = list(ast.walk(tree))
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._local |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
        return self.visit(tree)

    def visit_Call(self, call: ast.Call) -> ast.expr:
        match call:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(column))]):
                return ast.Name(f"`{column}`", ast.Load())
            case ast.Call(func=ast.Name(id=name)):
                if not (name in _FUNCTIONS or name in self._local or hasattr(builtins, name)):
                    advice = (
                        f"Write np.{name}()." if hasattr(np, name) else suggest(name, _FUNCTIONS)
                    )
                    raise InputError(
                        f"{self._text!r} calls {name}(), which is not a known function here. "
                        f"{advice} Smooth terms, such as s(), go in the mean alone."
                    )
            case ast.Call(func=ast.Attribute(value=ast.Name(id="pd"), attr=name)):
                raise InputError(f"A formula cannot call pd.{name}(). Compute that column first.")
            case ast.Call(func=ast.Attribute() as method):
                if not (self._is_in_module(method) and (call.args or call.keywords)):
                    method.value = self.visit(method.value)
            case _:
                call.func = self.visit(call.func)
        is_numpy = ast.unparse(call.func).startswith("np.")
        function = (
            getattr(np, called(call), None) if is_numpy else NAMESPACE.get(ast.unparse(call.func))
        )
        if (
            isinstance(function, np.ufunc) and len(call.args) > function.nin
        ):  # NumPy would write to it
            raise InputError(f"In {self._text!r}, {called(call)}() has too many arguments.")
        call.args, call.keywords = [*map(self.visit, call.args)], [*map(self.visit, call.keywords)]
        return call

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node).replace("`", "")
        if _is_among(dotted, self._available):  # as R names its columns
            return ast.Name(f"`{dotted}`", ast.Load())
        return node if self._is_in_module(node) else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        name, is_alike = node.id, _is_among(node.id, self._available)
        if name.strip("`") in self._local:
            return ast.Name(name.strip("`"), node.ctx)
        if name in _MEANT and not is_alike:
            raise InputError(f"The data have no column {name!r}. {_MEANT[name]}")
        if name == "pi" and is_alike and name not in self._available:
            raise InputError(
                "pi could be the number or a column. Write np.pi, or `pi` for the column."
            )
        is_constant = name in CONSTANTS and name not in self._available
        is_function = (name in NAMESPACE and name != "c") or name in _TYPES
        if is_column(node) or is_constant or (is_function and not is_alike):
            return node
        return ast.Name(f"`{node.id}`", node.ctx)

    @staticmethod
    def _is_in_module(node: ast.Attribute) -> bool:
        name = getattr(node.value, "id", None)
        return name in ("np", "contr") and hasattr(NAMESPACE[name], node.attr)


def _is_among(name: str, available: set[str]) -> bool:
    """Say whether a name is a column's. A file's header may differ from it in letter case."""
    return name in available or name.casefold() in map(str.casefold, available)
