"""The names of columns as a formula spells them."""

import re


def unquote(name: str) -> str:
    """Remove the backticks around a name."""
    return name.strip("`")


def single_column(text: str) -> str | None:
    """Return the column that `text` names, or None if it is more than a name."""
    is_name = re.fullmatch(r"`[^`]+`|[^\W\d][\w.]*", text.strip())
    return unquote(text.strip()) if is_name else None


def factor_column(text: str) -> str | None:
    """Return the column `x` of an expression `C(x, ...)`, or None for any other expression."""
    match = re.fullmatch(r"C\(\s*(`[^`]+`|\w+)\s*(,.*)?\)", text.strip(), re.DOTALL)
    return unquote(match.group(1)) if match else None
