"""Finding the table in a sheet: its header, and the rows that are observations."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence

from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.files import layout
from mixedsmooth.files.notes import Note
from mixedsmooth.files.sheet import Row, Sheet, tidy

_TAIL = 100  # rows


class Grid:
    """The layout that a sheet's head shows.

    Attributes
    ----------
    header, names : the row of names, and those names, of which some may be blank
    head : the first few rows under the header and any units
    """

    def __init__(self, sheet: Sheet, header_line: int | None) -> None:
        rows = sheet.head(header_line or 1)
        if header_line and [row.line for row in rows[:1]] != [header_line]:
            raise InputError(f"line {header_line}, given as its header, is blank or past its end")
        if not rows:
            raise InputError("it is empty")
        start = first = 0 if header_line else layout.header_of(rows)
        while first + 2 < len(rows) and layout.is_units(
            rows[first + 1], rows[start], rows[first + 2 :]
        ):
            first += 1
        self.header, self.head = rows[start], rows[first + 1 :]
        self._above = {"a title": rows[:start], "units": rows[start + 1 : first + 1]}
        self._skipped: dict[str, list[Row]] = {}
        self.names = [" ".join(tidy(cell).split()) for cell in self.header.cells]
        self.names[0] = self.names[0].removeprefix("# ")
        # R names the rows and not that column. Between commas, a decimal comma is a likelier cause.
        widths = Counter(len(row.cells) for row in self.head).most_common(1)
        if sheet.separator in (" ", "\t") and widths and widths[0][0] == len(self.names) + 1:
            full = [row.cells for row in self.head if len(row.cells) > len(self.names)]
            if len({cells[0] for cells in full}) == len(full) and any(
                cells[-1].strip() for cells in full
            ):
                self.names.insert(0, "")

    def observations(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows that are data, each with a cell for each name, and note the others."""
        skipped = self._skipped = defaultdict(list)
        width, tail, blanks = len(self.names), deque[Row](), []
        units = [row.cells for row in self._above["units"]]
        for row in rows:
            first = "".join(row.cells[:1]).strip()
            if not first and row.is_blank():
                blanks.append(row)
            elif row.cells == self.header.cells:
                skipped["a repeat of the header"].append(row)
            elif row.cells in units:
                skipped["a repeat of the units"].append(row)
            elif first[:1] == "#" and layout.is_comment(row, width):
                skipped["a comment"].append(row)
            else:
                tail.append(row)
                if len(tail) > _TAIL:
                    yield self._padded(tail.popleft())
        blanks = [row for row in blanks if tail and row.line < tail[-1].line]
        # A blank line sets the rest apart, unless there is one after most rows.
        is_spaced = len(blanks) > 4 and blanks[-5].line > tail[-min(len(tail), 20)].line
        gap = blanks[-1].line if blanks and not is_spaced else None
        notes = skipped["a note under the table"]
        while len(tail) > max(len(notes) - 2, 1) and width > 1:  # they are never most of the rows
            above = [row for row in (*self.head[:20], *[*tail][-30:]) if row.line < tail[-1].line]
            if not layout.is_note(tail[-1], above, width, bool(gap and tail[-1].line > gap)):
                break
            notes.insert(0, tail.pop())
        skipped["blank"] = [row for row in blanks if row.line < tail[-1].line]
        yield from map(self._padded, tail)

    def _padded(self, row: Row) -> Row:
        count, width = len(row.cells), len(self.names)
        if count == width:
            return row
        # Padding a short row would put its values in the wrong columns, whichever one it lacks.
        if any(self.names[count:]) or "".join(row.cells[width:]).strip():
            raise InputError(
                f"line {row.line} has {count} fields, where the header on line {self.header.line} "
                f"has {width}. Correct that line, or give the header's line"
            )
        return Row(row.line, (row.cells + [""] * width)[:width])

    def notes(self) -> Iterator[Note]:
        """Yield a note on each kind of row that the last `observations` and the head left out."""
        for what, rows in (self._above | self._skipped).items():
            if rows:
                advice = f" The names are on line {self.header.line}; header_line= picks another."
                text = f"Skipped as {what}: {_described(rows)}.{advice * (what in self._above)}"
                yield Note(text, warns=what == "units")
        if repeated := [name for name, count in Counter(self.names).items() if name and count > 1]:
            yield Note(
                f"The file repeats the names {enumerate_few(repeated)}, so none can be used."
            )


def _described(rows: Sequence[Row]) -> str:
    text = ", ".join(filter(None, map(tidy, rows[0].cells)))
    shown = f" ({text if len(text) <= 60 else text[:57] + '...'!r})" if text else ""
    lines = enumerate_few([row.line for row in rows], 5).replace("'", "")
    return f"line{'s' if len(rows) > 1 else ''} {lines} of the file{shown}"
