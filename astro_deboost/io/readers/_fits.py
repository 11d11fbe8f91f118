"""FITS tables, binary and ASCII, with their nulls and what their headers say."""

import io
import re
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.exceptions import AstropyWarning

from astro_deboost._support._types import Metadata
from astro_deboost.io._meta import is_card
from astro_deboost.io.text._cells import float_values, is_null, masked_if_any
from astro_deboost.io.text._decode import warn_of_several_tables

if TYPE_CHECKING:
    from astropy.io import fits

_IMAGE_HEADER = "LDAC_IMHEAD"  # SExtractor's copy of the image's header


def read_fits(raw: bytes, hdu: int | str | None, source: str) -> Table:
    """Read one table, and add the keywords of the primary header and of the image's."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            hdus = fits.open(io.BytesIO(raw), lazy_load_hdus=False, character_as_bytes=True)
        except AstropyWarning as warning:
            raise ValueError("it is cut short.") from warning
        with hdus:
            index = _choose(hdus, hdu, source)
            table = table_from_hdu(hdus[index]).copy()
            headers = [hdus[0].header]
            if hdus[index - 1].name == _IMAGE_HEADER:
                headers.insert(0, _image_header(hdus[index - 1]))
            for header in headers:
                for key, value in _keywords(header).items():
                    table.meta.setdefault(key, value)
            return table


def _choose(hdus: "fits.HDUList", hdu: int | str | None, source: str) -> int:
    from astropy.io import fits

    tables = [
        index
        for index, item in enumerate(hdus)
        if isinstance(item, fits.BinTableHDU | fits.TableHDU)
        and not isinstance(item, fits.CompImageHDU)
        and item.name != _IMAGE_HEADER
    ]
    labels = ", ".join(f"{index} {hdus[index].name}".strip() for index in tables)
    if hdu is not None:
        if (hdus.index_of(hdu) if hdu in hdus else None) not in tables:
            raise ValueError(f"HDU {hdu!r} is no table. Its tables are: {labels}.")
        return int(hdus.index_of(hdu))
    if not tables:
        raise ValueError("it holds no table.")
    if len(tables) > 1:
        warn_of_several_tables(labels, source)
    return tables[0]


def _image_header(hdu: "fits.BinTableHDU") -> "fits.Header":
    from astropy.io import fits

    cards = np.asarray(hdu.data).tobytes().replace(b"\0", b" ")
    return fits.Header.fromstring(cards.decode("ascii", "replace"))


def _keywords(header: "fits.Header") -> Metadata:
    from astropy.io import fits

    keywords = {}
    for card in header.cards:
        with suppress(fits.VerifyError):
            if is_card(card.keyword, card.value) and card.keyword not in ("EXTNAME", "EXTVER"):
                keywords[card.keyword] = card.value
    return keywords


def table_from_hdu(hdu: "fits.BinTableHDU | fits.TableHDU") -> Table:
    """The table of an extension. It may share memory with it."""
    from astropy.io import fits

    if isinstance(hdu, fits.TableHDU):
        columns = [_ascii_column(hdu, definition) for definition in hdu.columns]
        table = Table(columns, meta=_keywords(hdu.header), copy=False)
        if hdu.name:
            table.meta["EXTNAME"] = hdu.name
        for key, name in (("COMMENT", "comments"), ("HISTORY", "HISTORY")):
            if key in hdu.header:
                table.meta[name] = list(hdu.header[key])
    else:
        table = Table.read(hdu, mask_invalid=False, unit_parse_strict="silent")
        for definition in hdu.columns:
            _mask_scaled_nulls(table.columns.get(definition.name), definition)
    for number, name in enumerate(hdu.columns.names, start=1):
        if isinstance(table.columns.get(name), Column):
            _describe(table[name], hdu.header, number)
    return table


def _mask_scaled_nulls(column: Column | None, definition: "fits.Column") -> None:
    """TNULL is the integer in the file, but astropy compares it with the scaled value."""
    scale, zero = definition.bscale or 1, definition.bzero or 0
    if not isinstance(column, MaskedColumn) or definition.null is None or (scale, zero) == (1, 0):
        return
    values = np.asarray(column)
    if values.dtype.kind == "f":
        column.mask = np.rint((values - zero) / scale) == definition.null
    elif (nulls := values == int(definition.null) + int(zero)).any():
        column.mask = nulls  # Astropy itself writes an unsigned column's null unshifted.


def _ascii_column(hdu: "fits.TableHDU", definition: "fits.Column") -> Column:
    """Astropy reads a blank or null integer as 0, and stops at a word among numbers."""
    name, data = definition.name, hdu.data
    written = np.asarray(data)[name]
    cells = [cell.decode("latin-1").strip() for cell in written.astype(bytes).tolist()]
    null = None if definition.null is None else str(definition.null).strip()
    is_text = definition.format.startswith("A")
    mask = np.array([cell == null or (not is_text and is_null(cell)) for cell in cells], dtype=bool)
    if not any(cells) and hdu.fileinfo() is None:
        mask[:] = False  # An extension made in memory has no text yet.
    try:
        values = np.array(data[name])
    except (ValueError, OverflowError):
        filled = np.where(mask, "0", cells)
        try:
            values = filled.astype(np.int64)
        except (ValueError, OverflowError):
            values = float_values(filled, f"column {name!r}")
        if definition.bscale or definition.bzero:
            values = values * (definition.bscale or 1) + (definition.bzero or 0)
    unit = definition.unit and u.Unit(definition.unit, format="fits", parse_strict="silent")
    return masked_if_any(values, mask, name=name, unit=unit or None)


def _describe(column: Column, header: "fits.Header", number: int) -> None:
    """Take a description and a UCD from where TOPCAT, VizieR and SExtractor put them."""
    remark = header.comments[f"TTYPE{number}"] if f"TTYPE{number}" in header else ""
    if re.match(r"label for (?:field|column)", remark, re.IGNORECASE):
        remark = ""
    column.description = column.description or header.get(f"TCOMM{number}") or remark or None
    for key in ("TUCD", "TBUCD", "UCD__"):
        if ucd := header.get(f"{key}{number}"):
            column.meta.setdefault("ucd", ucd)
