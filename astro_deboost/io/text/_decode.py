"""From a path to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import PathLike

_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def choose_table(names: Sequence[str], which: int | str | None, source: str) -> int:
    """The place among a file's tables of the one that `which` counts or names, or of the first."""
    labels = ", ".join(f"{index} {name}".strip() for index, name in enumerate(names))
    if not names:
        raise ValueError("it holds no table.")
    if which is None:
        if len(names) > 1:
            warn_of_several_tables(labels, source)
        return 0
    for index, name in enumerate(names):
        if which in (index, name):
            return index
    raise ValueError(f"it has no table {which!r}. Its tables are: {labels}.")


def warn_of_several_tables(labels: str, source: str) -> None:
    """Tell that only the first table is read."""
    warn_the_caller(
        f"{source} holds several tables ({labels}), and the first is read. Choose one with "
        "read_catalog(path, hdu=...)."
    )


def local_file(path: PathLike) -> Path:
    """The path of an existing file. Astropy's readers would fetch a URL or parse the name."""
    if "://" in os.fspath(path):
        raise ValueError(f"{path} is a URL, and only local files are read. Download it first.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not file.exists():
        raise FileNotFoundError(f"The file {path} does not exist.")
    return file


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, decompressed."""
    raw = local_file(path).read_bytes()
    try:
        if raw.startswith(b"\x1f\x8b"):
            return gzip.decompress(raw)
        if raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
            return bz2.decompress(raw)
        if raw.startswith(b"\xfd7zXZ"):
            return lzma.decompress(raw)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise OSError(f"{path} is damaged or cut short: {error}") from error
    return raw


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Latin-1, with plain line ends."""
    raw = read_bytes(path)
    try:
        return decode(raw, None)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Decode text, without its byte-order mark and with plain line ends."""
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding) if encoding else _decode_unmarked(raw)
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"it is not {encoding} text ({error}). Save it as UTF-8.") from error
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError("it is not a text file, nor in a binary format that is known here.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = raw[0:400:2], raw[1:400:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None


def _decode_unmarked(raw: bytes) -> str:
    """UTF-8, or else Latin-1. A wrong code page can alter names, but no number."""
    with suppress(UnicodeDecodeError):
        return raw.decode("utf-8")
    text = raw.decode("utf-8", "surrogateescape")
    if len(_STRAY_BYTE.findall(text)) < len(raw) - len(text):  # mostly UTF-8, then
        return _STRAY_BYTE.sub(lambda match: chr(ord(match[0]) - 0xDC00), text)
    if re.search(rb"[\x80-\xff]{4}|[\x80-\x9f].?[\x80-\x9f].?[\x80-\x9f]", raw):
        warn_the_caller(
            "The text is not Unicode, and does not look like Latin-1, as which it is read. Its "
            "numbers are safe. For its names, save it as UTF-8 or give read_catalog its encoding."
        )
    with suppress(UnicodeDecodeError):
        return raw.decode("cp1252")
    return raw.decode("latin-1")
