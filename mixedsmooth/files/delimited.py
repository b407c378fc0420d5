"""From the bytes of a text file to rows of cells: its encoding, its separator and its quotes."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import groupby, islice

from mixedsmooth.exceptions import InputError
from mixedsmooth.files.grid import Row

# A comma comes last, because the others' files may have one in every number.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE = 200  # rows
_BYTE_ORDER_MARKS = {
    "utf-8": (codecs.BOM_UTF8,),
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # before UTF-16, whose mark begins one
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)] + ["gbk"]
# What other alphabets turn into when they are read as Western European.
_GARBLED = re.compile("[^\0-\x7f]{4}|[A-Za-z][\x80-\x9f¹³£¥¿¯¾¼][a-z\xe0-\xff]|[¡-¿][\x80-ÿ]{2}")


def decode(data: bytes, encoding: str | None) -> str:
    """Return the text of a file, detecting its encoding if none is given."""
    encoding = encoding or _unicode_form(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"there is no text encoding {encoding!r}. Try 'cp1252'") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"it is not valid {encoding} ({error}). Give its encoding") from error
        text = _from_code_page(data)
    if "\0" in text:
        raise InputError(
            "it is not CSV, TSV, Excel, Parquet or Stata. If it is compressed, unpack it"
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


def _unicode_form(data: bytes) -> str | None:
    for name, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return name
    even, odd = data[0:4000:2], data[1:4000:2]  # in UTF-16, half of every digit is zero
    if odd.count(0) > len(odd) / 2 > 5 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > 5 * odd.count(0) else None


def _from_code_page(data: bytes) -> str:
    western = data.decode("cp1252", errors="surrogateescape")
    western = re.sub("[\udc80-\udcff]", lambda match: chr(ord(match[0]) & 0xFF), western)
    if not _GARBLED.search(western) or "\0" in western:
        return western
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[^\0-/;]+", data[:1_000_000])))
    words = b" ".join(word for word in words.split() if not word.isascii())
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    try:
        return data.decode(best.encoding) if best else western
    except UnicodeError:
        return western


def split(text: str) -> tuple[list[Row], str]:
    """Split the text into rows of cells, and return them with their separator."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if hint := re.match(r'"?sep=([^\n"])"?[;,\t]*(?=\n)', text, re.IGNORECASE):  # Excel's
        text, separator = text[hint.end() :], hint[1]
    else:
        separator = _separator(text[:1_000_000])
    return list(_rows(text, separator, strict=True)), separator


def _separator(text: str) -> str:
    """Choose the separator that gives the longest run of equally wide rows."""

    def longest_run(separator: str) -> int:
        try:
            rows = [row.cells for row in islice(_rows(text, separator, strict=False), _SAMPLE)]
        except InputError:
            return 0
        widths = (len(cells) for cells in rows if "".join(cells).strip())
        return max((len([*run]) for width, run in groupby(widths) if width > 1), default=0)

    runs = {separator: longest_run(separator) for separator in _SEPARATORS}
    best = max(runs, key=runs.__getitem__)
    return " " if runs[best] < min(2, longest_run(" ")) else best


def _rows(text: str, separator: str, strict: bool) -> Iterator[Row]:
    if '" ' in text and separator != " ":
        text = re.sub(f'" +(?=[{re.escape(separator)}\\n]|$)', '"', text)
    lines = io.StringIO(text)
    source = (line.strip(" ").rstrip("\n ") for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"a quotation mark on line {line} is not closed where its field ends ({error}). "
            'Close it, or write it twice: ""'
        ) from error
