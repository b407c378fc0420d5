"""From the bytes of a text file to its text in UTF-8."""

import codecs
import mmap
import re

from mixedsmooth.exceptions import InputError
from mixedsmooth.files.notes import Note

Bytes = bytes | mmap.mmap

_PIECE = 2**18  # bytes
_BYTE_ORDER_MARKS = {
    "utf-8": (codecs.BOM_UTF8,),
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # before UTF-16, whose mark begins one
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)] + ["gbk"]
# What other alphabets turn into when they are read as Western European.
_GARBLED = re.compile("[^\0-\x7f]{4}|[A-Za-z][\x80-\x9f¹³£¥¿¯¾¼][a-z\xe0-\xff]|[¡-¿][\x80-ÿ]{2}")


def as_utf8(data: Bytes, encoding: str | None, notes: list[Note]) -> Bytes:
    """Return a file's text in UTF-8, which may begin with its mark. Detect any other encoding."""
    if (encoding or "utf-8") in ("utf-8", "utf8", "utf-8-sig") and _is_clean_utf8(data):
        return data
    data = data[:]
    encoding = encoding or _unicode_form(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"there is no text encoding {encoding!r}. Try 'cp1252'") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"it is not valid {encoding} ({error}). Give its encoding") from error
        text, page = _from_code_page(data)
        notes.append(Note(f"The file was read in the code page {page}. encoding= gives another."))
    if "\0" in text:
        raise InputError(
            "it is not text, Excel, Parquet, Stata, SAS, SPSS or R data, nor gzip or zip around one"
        )
    return text.replace("\ufeff", "").rstrip("\x1a").encode(errors="replace")


def _is_clean_utf8(data: Bytes) -> bool:
    """Say whether the bytes can be used as they are, without making a copy of them all."""
    pieces = (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))
    try:
        texts = codecs.iterdecode(pieces, "utf-8-sig")
        return data[-1:] != b"\x1a" and not any("\0" in text or "\ufeff" in text for text in texts)
    except UnicodeError:
        return False


def _unicode_form(data: bytes) -> str | None:
    for name, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return name
    even, odd = data[0:4000:2], data[1:4000:2]  # in UTF-16, half of every digit is zero
    if odd.count(0) > len(odd) / 2 > 5 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > 5 * odd.count(0) else None


def _from_code_page(data: bytes) -> tuple[str, str]:
    western = data.decode("cp1252", errors="surrogateescape")
    western = re.sub("[\udc80-\udcff]", lambda match: chr(ord(match[0]) & 0xFF), western)
    if not _GARBLED.search(western) or "\0" in western:
        return western, "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[^\0-/;]+", data[:1_000_000])))
    words = b" ".join(word for word in words.split() if not word.isascii())
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    try:
        return (data.decode(best.encoding), best.encoding) if best else (western, "cp1252")
    except UnicodeError:
        return western, "cp1252"
