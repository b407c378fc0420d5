"""Reading the Python inside a formula, where backticks quote the names of columns."""

import ast
import builtins
import re

from formulaic.transforms import TRANSFORMS

from mixedsmooth.data.column_names import unquote
from mixedsmooth.exceptions import InputError

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""


def python_tree(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Return an expression's syntax tree, and the column that each stand-in name in it means."""
    columns: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match.group().startswith("`"):
            return match.group()
        name = f"_column_{len(columns)}_"
        columns[name] = unquote(match.group())
        return name

    try:
        source = re.sub(QUOTED, stand_in, text).strip().replace("\n", " ")
        return ast.parse(source, mode="eval").body, columns
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", type(error).__name__)
        raise InputError(
            f"Cannot read {text!r}: {cause}. Put an unusual column name in `backticks`."
        ) from error


def source_of(node: ast.expr, columns: dict[str, str]) -> str:
    """Return the text of part of a `python_tree`, with its backticks restored."""
    return re.sub(r"_column_\d+_", lambda match: f"`{columns[match.group()]}`", ast.unparse(node))


def columns_in(text: str, available: set[str]) -> list[str]:
    """List the columns that an expression reads. A name that is nothing else counts as one."""
    tree, quoted = python_tree(text)
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    names = []
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
            names += [str(arg.value) for arg in node.args if isinstance(arg, ast.Constant)]
        elif isinstance(node, ast.Name) and node.id not in local:
            known = node.id in TRANSFORMS or node.id in ("int", "float", "str", "bool")
            if id(node) in called:
                if not known and not hasattr(builtins, node.id):
                    raise InputError(
                        f"{text!r} calls {node.id}(), which is not a known function here. NumPy's "
                        "are np.log and so on. Smooth terms, such as s(), go in the mean alone."
                    )
            elif node.id in available or not known:
                names.append(quoted.get(node.id, node.id))
    return names
