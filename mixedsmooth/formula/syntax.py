"""The brackets and quotes of a formula, and the Python inside it.

Backticks quote the name of a column. In a syntax tree, such a name keeps its backticks.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Iterator

from mixedsmooth.exceptions import InputError

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""

_LONGEST = 10_000
_DEEPEST = 50
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(rf"{QUOTED}|\|\||.", re.DOTALL)
_WORD = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d]\w*")
_IN_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "None", "True", "False"}
_RESPELLINGS = {
    r"\bas\.factor(?=\()": "factor",
    r"\bis\.na(?=\()": "is_na",
    r"\bna\.rm(?=\s*=[^=])": "na_rm",
    r"\bBoundary\.knots(?=\s*=[^=])": "boundary_knots",
    r"(?<![=!<>])=\s*T(?=\s*[,)])": "=TRUE",
    r"(?<![=!<>])=\s*F(?=\s*[,)])": "=FALSE",
}
_AS_WORDS = {r"&&?": " and ", r"\|\|?": " or ", r"!(?!=)": " not "}


def check_shape(text: str) -> None:
    """Refuse text that is too long, too deep or unbalanced, before any parser recurses on it."""
    if len(text) > _LONGEST:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {_LONGEST:,}. "
            "Compute long expressions as columns first."
        )
    list(tokens(text))  # which checks the brackets and quotes


def tokens(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Yield each token with the number of brackets around it. Quoted text is one token."""
    expected: list[str] = []
    for match in _TOKEN.finditer(text):
        token = match.group()
        if token in ("'", '"', "`") or (token in ")]}" and expected[-1:] != [token]):
            raise InputError(f"The formula {text!r} has an unmatched {token} at {match.start()}.")
        if token in ")]}":
            expected.pop()
        yield match, len(expected)
        if token in _CLOSING:
            expected.append(_CLOSING[token])
        if len(expected) > _DEEPEST:
            raise InputError(f"The formula is nested over {_DEEPEST} deep. Simplify it.")
    if expected:
        raise InputError(f"The formula {text!r} is missing a closing {expected[-1]!r}.")


def split(text: str, *separators: str) -> list[tuple[str, str]]:
    """Split at separators outside all brackets, into pairs of a separator and the text after it."""
    pieces, before, start = [], "", 0
    for match, depth in tokens(text):
        if depth == 0 and match.group() in separators:
            pieces.append((before, text[start : match.start()].strip()))
            before, start = match.group(), match.end()
    return [*pieces, (before, text[start:].strip())]


def whole_call(term: str) -> tuple[str | None, str]:
    """Return the name and inside of a term that is just `name(inside)`; else None and the term."""
    outside = "".join(match.group() for match, depth in tokens(term) if depth == 0)
    whole = re.fullmatch(r"(\w*)\s*\(\)", outside)
    return (whole.group(1), term[term.index("(") + 1 : -1]) if whole else (None, term)


def python_tree(text: str) -> ast.expr:
    """Return an expression's syntax tree. `^` is a power, and `&` and `|` bind as loosely as in R.

    So `x > 1 & z < 2` joins two comparisons, where Python would first take `1 & z`.
    """
    prefix = "_" * (2 + max(map(len, re.findall("_+", text)), default=0))  # which no name has
    names: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        word = match.group()
        if word[0] in "'\"" or not (word[0] == "`" or _needs_quotes(word, text[match.end() :])):
            return word
        names[name := f"{prefix}{len(names)}"] = word if word[0] == "`" else f"`{word}`"
        return name

    source = _WORD.sub(stand_in, _replaced(text, _RESPELLINGS))
    if "#" in re.sub(QUOTED, "", source):
        raise InputError(f"Cannot read {text!r}. Put a name that holds # in `backticks`.")
    try:
        tree = _with_r_operators(source.replace("\n", " "))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", type(error).__name__)
        advice = "Put an unusual column name in `backticks`."
        advice = "Put ! and what it denies in brackets." if re.search("![^=]", source) else advice
        raise InputError(f"Cannot read {text!r}: {cause}. {advice}") from error
    if _depth(tree) > 4 * _DEEPEST:
        raise InputError(f"{text[:40]!r}… has too many steps. Compute it as a column first.")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        elif isinstance(node, ast.keyword) and node.arg in names:
            node.arg = names[node.arg].strip("`")
    return tree


def _needs_quotes(word: str, rest: str) -> bool:
    """Say whether Python would refuse a name, as it does `yield`, or change it, as it does `µg`."""
    if word in _IN_EXPRESSIONS or (word == "lambda" and re.match(r"[\s\w,]*:", rest)):
        return False
    is_kept = word.isidentifier() and unicodedata.normalize("NFKC", word) == word
    return keyword.iskeyword(word) or not is_kept


def _with_r_operators(source: str) -> ast.expr:
    def parsed(changes: dict[str, str]) -> ast.expr:
        return ast.parse(_replaced(source, changes).strip(), mode="eval").body

    power = {r"\^": "**"}
    try:
        if not any(map(_is_exclusive_or, ast.walk(tree := parsed({})))):
            tree = parsed(power)
        if not any(map(_compares_a_join, ast.walk(tree))):
            return tree
    except SyntaxError:
        pass
    return parsed(power | _AS_WORDS)


def _is_exclusive_or(node: ast.AST) -> bool:
    match node:
        case ast.BinOp(left=ast.Compare(), op=ast.BitXor(), right=ast.Compare()):
            return True
    return False


def _compares_a_join(node: ast.AST) -> bool:
    sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
    return any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides)


def _replaced(text: str, changes: dict[str, str]) -> str:
    """Replace each pattern outside any quotes."""
    for pattern, new in changes.items():
        parts = re.split(f"({QUOTED})", text)
        parts[::2] = (re.sub(pattern, new, part) for part in parts[::2])
        text = "".join(parts)
    return text


def _depth(tree: ast.AST) -> int:
    depth, nodes = 0, [tree]
    while nodes:
        depth, nodes = depth + 1, [child for node in nodes for child in ast.iter_child_nodes(node)]
    return depth
