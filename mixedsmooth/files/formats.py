"""Reading a file, whose format is told from its contents."""

import mmap
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import pandas as pd

from mixedsmooth.exceptions import InputError, MixedSmoothWarning, cause_of, enumerate_few, suggest
from mixedsmooth.files import archives, arrow, dates, labelled, r_data, workbooks
from mixedsmooth.files.body import Body
from mixedsmooth.files.delimited import Delimited
from mixedsmooth.files.encodings import Bytes, as_utf8
from mixedsmooth.files.grid import Grid
from mixedsmooth.files.layout import is_table
from mixedsmooth.files.notes import Note
from mixedsmooth.files.sheet import Sheet
from mixedsmooth.options import require_choice, require_number
from mixedsmooth.quiet import ignoring, keeping_filters

T = TypeVar("T")

# Keys of the attrs of a frame that was read from a file. The first two map a column to a fact.
LOOK_ALIKES, DOUBTS, NOTES = "mixedsmooth.look_alikes", "mixedsmooth.doubts", "mixedsmooth.notes"
_MAPPED = 2**23  # bytes
_TAKES = {
    "a text file": ("header_line", "decimal", "date_order", "encoding"),
    "an Excel file": ("sheet", "header_line", "decimal", "date_order"),
    "a SAS file": ("encoding",),
    "an SPSS file": ("encoding",),
    "an R data file": ("sheet", "encoding"),
}


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header_line: int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, Stata, SAS, SPSS or R data file as a frame.

    The format is told from the contents, whatever the name ends in. So are any compression, and a
    text file's encoding, separator, header, decimal mark and dates. The options are needed only
    where a message asks for one. All but text and Stata files need the extra [files].

    Whatever was skipped or converted is listed in the summary of any fit to the frame.

    Parameters
    ----------
    path : str or os.PathLike
        The file to read.
    sheet : str, optional
        The name of an Excel sheet, or of a data frame in an R workspace. By default it is the only
        one that holds a table.
    header_line : int, optional
        The line that names the columns, counted from 1. By default it is looked for, and any titles
        above it are skipped.
    decimal : {".", ","}, optional
        The decimal mark. By default the file's numbers show which it is.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as 03/04/2020. By default the file's dates
        show which it is.
    encoding : str, optional
        The encoding of a text, SAS, SPSS or R file, such as "cp1250". By default it is detected.

    Returns
    -------
    pandas.DataFrame
        The table. Ids with leading zeros or more than 15 digits stay text, so that 007 and 7
        differ.

    Raises
    ------
    InputError
        If the file cannot be read, a column could be read in two ways, or one of the last rows
        seems to hold totals or means.

    Warns
    -----
    MixedSmoothWarning
        Of a guess or a loss that you should check, such as a row of units that was skipped.

    Notes
    -----
    **Formats.** gzip, bzip2, xz or zip may be around any of them. A column with value labels
    becomes a factor in the order of its codes, if every value has a label. Codes that share a label
    are merged, with a warning.

    - Excel: durations and times of day are numbers of days, and a merged cell fills its rows. In
      .xlsx, a formula with no stored value is missing, with a warning.
    - Parquet: a named index becomes columns.
    - Stata, SAS and SPSS: their missing codes are missing, and the last two's times are numbers of
      days. SAS labels come from a .sas7bcat beside the file, with its name or "formats". Without
      one, a formatted column keeps its codes, with a warning. A .xpt file does not say how many
      rows it has, so one that was cut at the end of an 80-byte record reads as shorter.
    - R: factors, dates, durations and haven's labels are kept. Lists and matrices are skipped.

    **Text and workbooks.** Fields may be parted by commas, semicolons, tabs, bars or spaces.

    - A title, blank rows, stray spaces, # comments, notes under the table and a repeated header are
      skipped. So, with a warning, is a row of units under the header.
    - Of two full rows of text at the top, the first is the header, unless a blank line follows it
      or the second is fuller or more like names. A second row like those below it, or with <50 or
      ND for its numbers, is data.
    - An empty field, NA, N/A, #N/A, NaN and a point are missing. Among numbers or dates, so are
      NULL and Stata's .a. Codes such as -999 are numbers.
    - Decimal commas and separators of thousands are read, where some number shows which is which.
    - 2020-03-31, 31/03/2020, 31 Mar 2020, 31mar2020 and 20200331 are dates, with or without a time.
      A two-digit year is the latest that is not in the future, and 2020-03 is the first of that
      month. Eight digits stay a number in a column named like an id.
    - A name whose letter case differs from a formula's is the same column. A name that occurs twice
      is refused, if the model uses it.

    These are refused: a row with too few or too many fields, a quotation mark that is never closed,
    ids such as 1.1 and 1.10 that are one number, and totals or means among the last six rows.
    Subtotals further up are not found, so check the summary's count of clusters. `read` stops at
    any ambiguous column, and a fit to the path only at one that it uses.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.read("examples/data/macs_cd4_percent.csv")
    >>> list(data.columns)
    ['id', 'time', 'cd4_percent', 'smoker', 'age', 'pre_cd4_percent']
    >>> len(data), int(data["id"].nunique())
    (1817, 283)
    """
    file = File(path, sheet, header_line, decimal, date_order, encoding)
    frame = file.frame()
    if file.ambiguities:
        raise InputError(file.ambiguities[0])
    del frame.attrs[DOUBTS]  # the caller may go on to put those columns right
    for text in dict.fromkeys(note.text for note in file.notes if note.warns):
        warnings.warn(text, MixedSmoothWarning, stacklevel=2)
    # A fit need not warn again.
    frame.attrs[NOTES] = [(note.text, note.column) for note in file.notes]
    return frame


@dataclass
class File:
    """A file, and the options of `read` for it."""

    path: str | os.PathLike[str]
    sheet: str | None = None
    header_line: int | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    ambiguities: list[str] = field(default_factory=list, init=False)
    notes: list[Note] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(f"path must name a file, and not be a {type(self.path).__name__}.")
        for option in ("sheet", "encoding"):
            if not isinstance(getattr(self, option), str | None):
                raise InputError(f"{option} must be a name, not {getattr(self, option)!r:.60}.")
        if self.header_line is not None:
            wanted = "the number of a line, counted from 1"
            require_number("header_line", self.header_line, lambda n: n >= 1 and n % 1 == 0, wanted)
        if self.decimal is not None:
            require_choice("decimal", self.decimal, [".", ","])
        if self.date_order is not None:
            require_choice("date_order", self.date_order, dates.ORDERS)

    def frame(self) -> pd.DataFrame:
        """Read the file. A doubt about a column is noted, and stops only a fit that uses it."""
        try:
            with keeping_filters():
                frame = self._from_bytes(archives.unpacked(self._bytes()))
        except InputError as error:
            cause = f"{error}" if f"{error}".endswith((".", "?")) else f"{error}."
            raise InputError(f"Cannot read {os.fspath(self.path)!r}: {cause}") from error
        frame.attrs = {LOOK_ALIKES: {}, DOUBTS: {}} | frame.attrs
        frame.attrs[NOTES] = [*map(tuple, self.notes)]
        return frame

    def _bytes(self) -> Bytes:
        try:
            with Path(self.path).expanduser().open("rb") as file:
                if os.fstat(file.fileno()).st_size > _MAPPED:
                    with suppress(OSError):  # a copy would cost half as much as parsing
                        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                return file.read()
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(getattr(error, "strerror", None) or str(error)) from error

    def _from_bytes(self, data: Bytes) -> pd.DataFrame:
        start, notes = data[:64], self.notes
        if workbooks.is_workbook(start):
            with self._reading_as("an Excel file"):
                sheets = workbooks.sheets_of(data[:])
            return self._from_sheet(self._chosen(sheets, lambda s: is_table(s.head()), "sheets"))
        if start[:4] == b"PAR1" and data.find(b"\0") >= 0:
            with self._reading_as("a Parquet file"):
                return arrow.from_parquet(data[:], notes)
        if labelled.is_stata(start):
            with self._reading_as("a Stata file"):
                return labelled.from_stata(data[:], notes)
        if labelled.is_spss(start):
            with self._reading_as("an SPSS file"):
                return labelled.from_spss(data[:], self.encoding, notes)
        if labelled.is_sas(start):
            with self._reading_as("a SAS file"):
                return labelled.from_sas(data[:], Path(self.path), self.encoding, notes)
        if r_data.is_r_data(start):
            with self._reading_as("an R data file"):
                frames = r_data.frames_of(data[:], self.encoding)
            frame, its_notes = self._chosen(frames, lambda _: True, "data frames")
            notes += its_notes
            return frame
        self._require_suited("a text file")
        text = as_utf8(data, self.encoding, notes)
        path = Path(self.path).expanduser().resolve() if isinstance(text, mmap.mmap) else None
        return self._from_sheet(Delimited(text, path))

    @contextmanager
    def _reading_as(self, kind: str) -> Iterator[None]:
        """Check the options, and explain a failure. A damaged file can raise anything at all."""
        self._require_suited(kind)
        try:
            with ignoring(UserWarning):  # of styles and other parts that hold no data
                yield
        except InputError:
            raise
        except ImportError as error:
            package = (error.name or "another package").partition(".")[0]
            raise InputError(f"{kind} needs {package}. Install it, or the extra [files]") from error
        except Exception as error:
            cause = cause_of(error)
            raise InputError(
                f"it begins like {kind}, but is damaged, locked or something else ({cause:.200}). "
                "Save it again"
            ) from error

    def _require_suited(self, kind: str) -> None:
        """Refuse an option that this kind of file has no use for."""
        for option in dict.fromkeys(name for names in _TAKES.values() for name in names):
            if getattr(self, option) is not None and option not in _TAKES.get(kind, ()):
                raise InputError(f"it is {kind}, which has no use for {option}. Leave that out")

    def _chosen(self, parts: Mapping[str, T], is_table: Callable[[T], bool], what: str) -> T:
        """Return the sheet or the data frame that was asked for, or else the only table."""
        if self.sheet is not None:
            if self.sheet not in parts:
                raise InputError(f"it has no sheet {self.sheet!r}. {suggest(self.sheet, parts)}")
            return parts[self.sheet]
        if not parts:
            raise InputError(f"it holds no {what}")
        tables = [name for name, part in parts.items() if is_table(part)]
        if len(tables) > 1:
            raise InputError(
                f"it has tables in the {what} {enumerate_few(tables)}. Name one with sheet= in "
                "ms.read, or --sheet"
            )
        name = tables[0] if tables else next(iter(parts))
        if len(parts) > 1:
            self.notes.append(Note(f"Of the file's {what}, only {name!r} was read."))
        return parts[name]

    def _from_sheet(self, sheet: Sheet) -> pd.DataFrame:
        grid = Grid(sheet, self.header_line)
        body = Body(sheet, grid, self.decimal, self.date_order)
        frame, columns = body.frame, body.columns.values()
        self.notes += grid.notes()
        for place, note in (pair for pair in sheet.notes if pair[0] in body.columns):
            self.notes.append(note._replace(column=body.columns[place].name))
        frame.attrs[LOOK_ALIKES] = {col.name: col.look_alikes for col in columns if col.look_alikes}
        frame.attrs[DOUBTS] = {col.name: col.doubt for col in columns if col.doubt}
        self.ambiguities = [col.doubt for col in columns if col.doubt and col.is_ambiguous]
        self.notes += [Note(text, col.name) for col in columns for text in col.notes]
        return frame
