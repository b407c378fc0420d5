"""Text that fits: its width, its lines, and values as a reader would write them."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.model.variable import Variable

PLAIN: dict[str, Any] = {"parse_math": False}  # a name is text, even with dollar signs in it
_HINTING = 1.04  # by which a renderer's letters can be wider than their outlines
_BREAKS = "_:,([/-."


@cache
def _letter_width(letter: str, family: tuple[str, ...]) -> float:
    """Return a letter's advance as a share of the font's size."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    if ord(letter) > 0x52F or not letter.isprintable():  # the font may lack it
        return 1.0
    font = FontProperties(family=list(family), size=100)
    between, without = (
        text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
        for text in (f"|{letter}|", "||")
    )
    return (between - without) / 100


def width_of(text: str, size: str | float = "medium") -> float:
    """Return the width in inches of the longest line of `text`, at a Matplotlib font size."""
    from matplotlib.font_manager import FontProperties

    font = FontProperties(size=size)
    family = tuple(font.get_family())
    widest = max(sum(_letter_width(letter, family) for letter in line) for line in text.split("\n"))
    return _HINTING * widest * font.get_size_in_points() / 72


def height_of_line(size: str | float = "medium") -> float:
    """Return the height in inches of one line of text."""
    from matplotlib.font_manager import FontProperties

    return 1.25 * FontProperties(size=size).get_size_in_points() / 72


def wrapped(text: str, inches: float, size: str | float = "medium") -> str:
    """Break `text` into lines no wider than that, within a word only if it must."""
    lines = []
    for paragraph in text.split("\n"):
        line = ""
        for word in paragraph.split(" "):
            if line and width_of(f"{line} {word}", size) <= inches:
                line += f" {word}"
                continue
            *whole, last = _pieces(word, inches, size)
            lines += [line, *whole] if line else whole
            line = last
        lines.append(line)
    return "\n".join(lines)


def with_short_words(text: str, inches: float, size: str | float) -> str:
    """Break only those words of `text` that are too wide for a line."""
    return " ".join("\n".join(_pieces(word, inches, size)) for word in text.split(" "))


def _pieces(word: str, inches: float, size: str | float) -> Iterator[str]:
    """Cut a word into pieces that fit, after a mark such as an underscore if one is near."""
    while len(word) > 1 and width_of(word, size) > inches:
        end = max(1, min(len(word) - 1, int(len(word) * inches / width_of(word, size))))
        while end > 1 and width_of(word[:end], size) > inches:
            end -= 1
        marks = [place for place in range(end // 2, end) if word[place] in _BREAKS]
        end = marks[-1] + 1 if marks else end
        yield word[:end]
        word = word[end:]
    yield word


def shown(value: Any, digits: int = 15) -> str:
    """Return a level, an id or a number as text. A date at midnight is a date alone."""
    if isinstance(value, tuple):
        return ":".join(shown(part, digits) for part in value)
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    if isinstance(value, float):
        is_long = 10.0**digits <= abs(value) < 1e9
        return f"{value:.0f}" if is_long else f"{value + 0.0:.{digits}g}"
    return str(value).removesuffix(" 00:00:00")


def at_value(variable: Variable, t: float) -> str:
    """Return one value of a curve's variable as "t = 2", or with a date for a date."""
    value = variable.clock.display(np.array([t])).round("s")[0] if variable.clock else float(t)
    return f"{variable.name} = {shown(value, 6)}"


def listed(items: Sequence[str], most: int = 8) -> str:
    """Join some phrases as "a, b and c", counting those past the first `most`."""
    if len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def percent(level: float) -> str:
    """Return a confidence level as a percentage."""
    return f"{100 * level:.10g}%"
