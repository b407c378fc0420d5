"""`read`, which tells a file's format from its contents."""

import datetime
import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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
    """A CSV, TSV, Excel, Parquet or Stata file, as a frame.

    The options are needed only where a message asks for one.

    Parameters
    ----------
    sheet : the name of an Excel sheet
    header_line : the line that names the columns, counted from 1
    decimal : "." or ","
    date_order : "dmy", "mdy" or "ymd", for dates such as 03/04/2020
    encoding : of a text file, such as "cp1250"

    Raises
    ------
    InputError : if the file cannot be read, or a column could be read in two ways
    """
    file = File(path, sheet, header_line, decimal, date_order, encoding)
    frame = file.frame()
    if file.ambiguities:
        raise InputError(file.ambiguities[0])
    del frame.attrs[DOUBTS]  # the caller may go on to put those columns right
    return frame


@dataclass
class File:
    """The options are those of `read`. A doubt about a column stops only a fit that uses it."""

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
            self._require_suited("an Excel file")
            with _as_format("an Excel file", engine):
                sheets = _sheets(data, engine)
            return self._from_rows(self._chosen(sheets), "")
        if data[:4] == b"PAR1" and b"\0" in data:
            self._require_suited("a Parquet file")
            with _as_format("a Parquet file", "pyarrow"):
                frame = pd.read_parquet(io.BytesIO(data))
                return frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
        if data.startswith(b"<stata_dta>") or (b"f" <= data[:1] <= b"s" and data[2:4] == b"\1\0"):
            self._require_suited("a Stata file")
            with _as_format("a Stata file", "pandas"):
                return _from_stata(data)
        self._require_suited("a text file")
        return self._from_rows(*delimited.split(delimited.decode(data, self.encoding)))

    def _require_suited(self, kind: str) -> None:
        for option in dict.fromkeys(name for names in _TAKES.values() for name in names):
            if getattr(self, option) is not None and option not in _TAKES.get(kind, ()):
                raise InputError(f"it is {kind}, which has no use for {option}. Leave that out")

    def _chosen(self, sheets: dict[str, list[grid.Row]]) -> list[grid.Row]:
        if self.sheet is not None:
            if self.sheet not in sheets:
                advice = suggest(self.sheet, sheets)
                raise InputError(f"it has no sheet {self.sheet!r}. {advice}")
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
        frame.attrs[LOOK_ALIKES] = {own.name: own.look_alikes for own in columns if own.look_alikes}
        frame.attrs[DOUBTS] = {own.name: own.doubt for own in columns if own.doubt}
        self.ambiguities = [own.doubt for own in columns if own.doubt and own.is_ambiguous]
        return frame


@contextmanager
def _as_format(kind: str, package: str) -> Iterator[None]:
    """A damaged file can make these libraries raise anything."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and other parts that are not data
            yield
    except ImportError as error:
        raise InputError(f"{kind} needs {package}. Install it, or the extra [files]") from error
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"it begins like {kind}, but is damaged, locked or something else ({cause:.200}). Save "
            "it again, or unpack it if it is an archive"
        ) from error


def _sheets(data: bytes, engine: str) -> dict[str, list[grid.Row]]:
    """Every cell as text, so that numbers and dates that were typed as text are read too."""
    options: dict[str, Any] = (
        {"logfile": io.StringIO()} if engine == "xlrd" else {"read_only": False}
    )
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
