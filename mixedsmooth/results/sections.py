"""Titled tables and notes, laid out as text or as HTML."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

_WIDTH = 88
_LEFT, _RIGHT = 'style="text-align:left"', 'style="text-align:right"'


@dataclass(frozen=True)
class Section:
    """A titled part of a summary.

    The first row of `table` heads its columns, and the first cell of each row names it.
    """

    title: str = ""
    fields: Mapping[str, str] = field(default_factory=dict)
    table: Sequence[Sequence[str]] = ()
    lines: Sequence[str] = ()
    notes: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(self.fields or len(self.table) > 1 or self.lines or self.notes)


class Summary(str):
    """Text that a console shows as it prints, and a notebook as tables."""

    _html: str
    _sections: tuple[Section, ...]

    @classmethod
    def of(cls, sections: Sequence[Section]) -> "Summary":
        """Lay out the sections that are not empty, both as text and as HTML."""
        sections = [section for section in sections if section]
        summary = cls("\n\n".join("\n".join(_lines(section)) for section in sections))
        summary._html, summary._sections = as_html(sections), tuple(sections)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _lines(section: Section) -> list[str]:
    lines = [section.title] if section.title else []
    lines += [_wrapped(text, f"{name + ':':<10}") for name, text in section.fields.items()]
    widths = [max(map(len, column)) for column in zip(*section.table, strict=True)]
    for name, *cells in section.table:
        aligned = map(str.rjust, cells, [width + 1 for width in widths[1:]])
        lines.append("  ".join(["", name.ljust(widths[0]), *aligned]).rstrip())
    return [*lines, *section.lines, *(_wrapped(note, "  - ") for note in section.notes)]


def _wrapped(text: str, first: str) -> str:
    later = " " * len(first)
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_long_words=False
    )


def as_html(sections: Sequence[Section], heading: str = "") -> str:
    """Return the sections as one HTML element. Titles are bold, or have the tag `heading`."""
    # The classes stop a notebook from reading the dollar signs in names as mathematics.
    body = "\n".join(part for section in sections for part in _parts(section, heading))
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">\n{body}\n</div>'


def _parts(section: Section, heading: str) -> list[str]:
    form = f"<{heading}>{{}}</{heading}>" if heading else "<p><strong>{}</strong></p>"
    parts = [form.format(escape(section.title))] if section.title else []
    if section.fields:
        rows = "".join(_row(pair, "td", _LEFT) for pair in section.fields.items())
        parts.append(f"<table>{rows}</table>")
    if section.table:
        rows = "".join(_row(row, "td", _RIGHT) for row in section.table[1:])
        head = _row(section.table[0], "th", _RIGHT)
        parts.append(f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>")
    parts += [f'<p style="white-space:pre-wrap">{escape(line)}</p>' for line in section.lines]
    if section.notes:
        parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in section.notes)}</ul>")
    return parts


def _row(cells: Sequence[str], tag: str, style: str) -> str:
    rest = "".join(f"<{tag} {style}>{escape(cell)}</{tag}>" for cell in cells[1:])
    return f"<tr><th {_LEFT}>{escape(cells[0])}</th>{rest}</tr>\n"
