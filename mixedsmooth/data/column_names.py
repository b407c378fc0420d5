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
    """Return the column `x` of C(x, ...), factor(x, ...) or relevel(x, ...), and otherwise None."""
    call = r"(?:C|(?:as\.)?factor|relevel)\(\s*"
    match = re.fullmatch(rf"(?:{call})+(`[^`]+`|[\w.]+)\s*[,)].*", text.strip(), re.DOTALL)
    is_column = match and text.strip().endswith(")") and ".cat." not in match[1]
    return unquote(match[1]) if match and is_column else None
