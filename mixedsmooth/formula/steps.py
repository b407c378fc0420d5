"""One step of an expression: a single operator or call, with holes for its operands."""

import ast
import copy
from typing import Any

import numpy as np

from mixedsmooth.formula.functions import (
    CHOOSING,
    ELEMENTWISE,
    FILLING,
    NAMESPACE,
    OF_OTHER_ROWS,
    SKIPPING,
)

_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_CONTAINERS = (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Starred, ast.Slice, ast.keyword)
_UNFINISHED = {"groupby", "rolling", "expanding", "ewm"}  # each waits for another method
_SIZED = {"ones", "zeros", "full"}  # whose len(x) is no summary of x
_ARITHMETIC = {"add", "sub", "subtract", "mul", "div", "divide", "pow", "diff", "dot"}
_OF_BOOLEANS = (
    "logical_",
    "bitwise_",
    "invert",
    "maximum",
    "minimum",
    "multiply",
    "pm",
    "fm",
    "is",
)


def is_column(node: ast.AST) -> bool:
    """Say whether a node names a column, which its backticks show."""
    return isinstance(node, ast.Name) and node.id.startswith("`")


def reads_column(node: ast.AST) -> bool:
    """Say whether there is a column anywhere within a node."""
    return any(map(is_column, ast.walk(node)))


def called(node: ast.AST) -> str:
    """Return the last word of what a node calls, such as "log" for np.log(x); otherwise ""."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return ""


def words_of(node: ast.AST) -> set[str]:
    """Return what a node has `called`, and the names of the options that it gives."""
    return {called(node), *(str(keyword.arg) for keyword in getattr(node, "keywords", ()))}


def is_logic(node: ast.AST) -> bool:
    """Say whether a node is an and, an or, or a not, in either spelling."""
    logic = ast.And | ast.Or | ast.Not | ast.BitAnd | ast.BitOr | ast.Invert
    return isinstance(getattr(node, "op", None), logic)


class Step:
    """The outermost operation of `node`. Calling it with its operands' values applies it.

    Attributes
    ----------
    operands : the nodes whose values it needs
    conditions : the places among them of those that pick a branch or a group. A row that lacks one
        of these has no value, even if the step `sees_gaps` in the others.
    words : the `words_of` each of its calls
    """

    def __init__(self, node: ast.expr) -> None:
        self.operands: list[ast.expr] = []
        self.conditions: set[int] = set()
        self.words: set[str] = set()
        self.node, self._has_closure = node, False
        template = ast.fix_missing_locations(ast.Expression(self._opened(node)))
        self._code = compile(template, "<formula>", "eval")

    def __call__(self, values: list[Any]) -> Any:
        return eval(self._code, NAMESPACE | {f"#{k}": value for k, value in enumerate(values)})

    @property
    def sees_gaps(self) -> bool:
        """Whether it is to be given the rows in which an operand is missing."""
        return bool(self.words & (OF_OTHER_ROWS | FILLING | CHOOSING | SKIPPING))

    @property
    def is_rowwise(self) -> bool | None:
        """Whether a row's value comes from that row alone, or None if only a trial can tell."""
        if self._has_closure or self.words & OF_OTHER_ROWS:
            return False
        is_operator = isinstance(self.node, ast.BinOp | ast.UnaryOp | ast.Compare)
        return True if is_operator or self._is_elementwise_call else None

    @property
    def is_method(self) -> bool:
        """Whether it calls a method of one of its operands."""
        return isinstance(self.node, ast.Call) and reads_column(self.node.func)

    @property
    def is_arithmetic(self) -> bool:
        """Whether booleans must first become 0 and 1."""
        if isinstance(self.node, ast.BinOp | ast.UnaryOp):
            return not isinstance(self.node.op, ast.Mult | ast.BitXor)
        word = called(self.node)
        is_numeric = self._is_elementwise_call and word not in CHOOSING
        return word in _ARITHMETIC or (is_numeric and not word.startswith(_OF_BOOLEANS))

    @property
    def _is_elementwise_call(self) -> bool:
        match self.node:
            case ast.Call(func=ast.Name(id=name)):
                return name in ELEMENTWISE
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)):
                return name == "where" or isinstance(getattr(np, name, None), np.ufunc)
        return False

    def _opened(self, node: Any, is_scoped: bool = False) -> Any:
        """Copy a node, with a hole for each child that is an operand."""
        word, opened = called(node), copy.copy(node)
        self.words |= set() if is_scoped else words_of(node)
        self._has_closure |= isinstance(node, ast.Lambda)
        is_scoped = is_scoped or isinstance(node, _SCOPES) or word in _SIZED
        for field, value in ast.iter_fields(node):
            is_receiver = field == "func" or isinstance(node, ast.Attribute | ast.Subscript)
            children = []
            for place, child in enumerate(value if isinstance(value, list) else [value]):
                before = len(self.operands)
                children.append(self._filled(child, is_scoped, is_receiver and field != "slice"))
                picks = word in CHOOSING and (field, place) == ("args", 0)
                if picks or (word == "groupby" and field != "func"):
                    self.conditions.update(range(before, len(self.operands)))
            setattr(opened, field, children if isinstance(value, list) else children[0])
        return opened

    def _filled(self, child: Any, is_scoped: bool, is_receiver: bool) -> Any:
        if not isinstance(child, ast.AST) or not reads_column(child):
            return child
        is_unfinished = isinstance(child, ast.Attribute) or called(child) in _UNFINISHED
        is_inside = isinstance(child, (*_CONTAINERS, ast.Lambda, ast.GeneratorExp))
        if not is_column(child) and (is_scoped or is_inside or (is_receiver and is_unfinished)):
            return self._opened(child, is_scoped)
        assert isinstance(child, ast.expr)
        self.operands.append(child)
        return ast.Name(f"#{len(self.operands) - 1}", ast.Load())
