"""Reading a file, whose format is told from its contents."""

import datetime
import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import InputError, enumerate_few, suggest
from mixedsmooth.files import dates, delimited, grid
from mixedsmooth.files.cells import Column, typed_columns
from mixedsmooth.files.totals import refuse_totals
from mixedsmooth.options import require_choice, require_number

# Keys of the attrs of a frame that was read from a file. Each maps a column's name to a fact.
LOOK_ALIKES, DOUBTS = "mixedsmooth.look_alikes", "mixedsmooth.doubts"
_WORKBOOKS = {b"PK\x03\x04": "openpyxl", b"\xd0\xcf\x11\xe0": "xlrd"}
_TAKES = {
    "a text file": ("header_line", "decimal", "date_order", "encoding"),
    "an Excel file": ("sheet", "header_line", "decimal", "date_order"),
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
    """Read a CSV, TSV, Excel, Parquet or Stata file as a frame.

    The format is told from the contents, whatever the name ends in. So are a text file's encoding,
    separator, header, decimal mark and dates. The options are needed only where a message asks for
    one. Excel and Parquet files need the extra [files].

    Parameters
    ----------
    path : str or os.PathLike
        The file to read.
    sheet : str, optional
        The name of an Excel sheet. By default it is the only sheet that holds a table.
    header_line : int, optional
        The line that names the columns, counted from 1. By default it is looked for, and any titles
        above it are skipped.
    decimal : {".", ","}, optional
        The decimal mark. By default the file's numbers show which it is.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as 03/04/2020. By default the file's dates
        show which it is.
    encoding : str, optional
        The encoding of a text file, such as "cp1250". By default it is detected.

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
            frame = self._from_bytes(self._bytes())
        except InputError as error:
            cause = f"{error}" if f"{error}".endswith((".", "?")) else f"{error}."
            raise InputError(f"Cannot read {os.fspath(self.path)!r}: {cause}") from error
        frame.attrs = {LOOK_ALIKES: {}, DOUBTS: {}} | frame.attrs
        return frame

    def _bytes(self) -> bytes:
        try:
            return Path(self.path).expanduser().read_bytes()
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(getattr(error, "strerror", None) or str(error)) from error

    def _from_bytes(self, data: bytes) -> pd.DataFrame:
        if engine := _WORKBOOKS.get(data[:4]):
            with self._reading_as("an Excel file", engine):
                sheets = _sheets(data, engine)
            return self._from_rows(self._chosen_sheet(sheets), "")
        if data[:4] == b"PAR1" and b"\0" in data:
            with self._reading_as("a Parquet file", "pyarrow"):
                frame = pd.read_parquet(io.BytesIO(data))
                return frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
        if data.startswith(b"<stata_dta>") or (b"f" <= data[:1] <= b"s" and data[2:4] == b"\1\0"):
            with self._reading_as("a Stata file", "pandas"):
                return _from_stata(data)
        self._require_suited("a text file")
        return self._from_rows(*delimited.split(delimited.decode(data, self.encoding)))

    @contextmanager
    def _reading_as(self, kind: str, package: str) -> Iterator[None]:
        """Check the options, and explain a failure. A damaged file can raise anything at all."""
        self._require_suited(kind)
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles and other parts, not data
                yield
        except ImportError as error:
            raise InputError(f"{kind} needs {package}. Install it, or the extra [files]") from error
        except Exception as error:
            cause = (str(error).splitlines() or [type(error).__name__])[0]
            raise InputError(
                f"it begins like {kind}, but is damaged, locked or something else ({cause:.200}). "
                "Save it again, or unpack it if it is an archive"
            ) from error

    def _require_suited(self, kind: str) -> None:
        """Refuse an option that this kind of file has no use for."""
        for option in dict.fromkeys(name for names in _TAKES.values() for name in names):
            if getattr(self, option) is not None and option not in _TAKES.get(kind, ()):
                raise InputError(f"it is {kind}, which has no use for {option}. Leave that out")

    def _chosen_sheet(self, sheets: dict[str, list[grid.Row]]) -> list[grid.Row]:
        if self.sheet is not None:
            if self.sheet not in sheets:
                raise InputError(f"it has no sheet {self.sheet!r}. {suggest(self.sheet, sheets)}")
            return sheets[self.sheet]
        tables = [name for name, rows in sheets.items() if grid.is_table(rows)]
        if len(tables) > 1:
            raise InputError(
                f"it has tables on the sheets {enumerate_few(tables)}. Name one with sheet= in "
                "ms.read, or --sheet"
            )
        return sheets[tables[0]] if tables else max(sheets.values(), key=len, default=[])

    def _from_rows(self, rows: list[grid.Row], separator: str) -> pd.DataFrame:
        # Between commas, one field too many is more likely a decimal comma than a row's name.
        names, cells, lines = grid.columns_of(rows, self.header_line, separator in (" ", "\t"))
        rows.clear()
        columns = [Column(*pair, self.date_order) for pair in zip(names, cells, strict=True)]
        typed = typed_columns(columns, separator, self.decimal)
        frame = pd.DataFrame(dict(enumerate(typed))).set_axis(names, axis=1)
        refuse_totals(lines, cells, frame)
        frame.attrs[LOOK_ALIKES] = {col.name: col.look_alikes for col in columns if col.look_alikes}
        frame.attrs[DOUBTS] = {col.name: col.doubt for col in columns if col.doubt}
        self.ambiguities = [col.doubt for col in columns if col.doubt and col.is_ambiguous]
        return frame


def _sheets(data: bytes, engine: str) -> dict[str, list[grid.Row]]:
    """Read every cell as text, so that numbers and dates typed as text are recognised too."""
    options = {"logfile": io.StringIO()} if engine == "xlrd" else {"read_only": False}
    sheets = {}
    with pd.ExcelFile(io.BytesIO(data), engine, engine_kwargs=options) as file:
        for name in file.sheet_names:
            cells = file.parse(name, header=None, dtype=object, na_filter=False).to_numpy(copy=True)
            for merged in file.book[name].merged_cells.ranges if engine == "openpyxl" else ():
                left, top, right, bottom = merged.bounds
                if left == right:  # as an id is, beside its visits
                    cells[top:bottom, left - 1 : left] = cells[top - 1 : top, left - 1 : left]
            sheets[name] = [grid.Row(k, [*map(_as_text, row)]) for k, row in enumerate(cells, 1)]
    return sheets


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    # A last zero keeps 1.234 from being read as thousands.
    return f"{cell}0" if isinstance(cell, float) and f"{cell}"[-4:-3] == "." else str(cell)


def _from_stata(data: bytes) -> pd.DataFrame:
    frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    for name in frame:
        if frame[name].dtype == np.float32:  # so that what was typed as 0.1 is 0.1 again
            frame[name] = frame[name].to_numpy().astype(str).astype(float)
    try:
        labelled = pd.read_stata(io.BytesIO(data), order_categoricals=False)
    except ValueError:  # two values share a label
        return frame
    for name in labelled.select_dtypes("category"):
        # A measurement may have a label for one or two special values, and is not a factor.
        if all(isinstance(level, str) for level in labelled[name].cat.categories):
            frame[name] = labelled[name]
    return frame
