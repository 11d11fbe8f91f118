"""Writing catalogues."""

import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table, represent_mixins_as_columns
from astropy.time import Time
from astropy.utils.masked import Masked

from astro_deboost._support._files import zipped_write
from astro_deboost._support._parallel import batches
from astro_deboost._support._types import Metadata, PathLike, TableLike
from astro_deboost.io.text._cells import escape_formula, is_null, is_number

from ._formats import decode_column
from ._meta import pack_meta, unpack_meta
from ._read import copy_as_table
from ._storable import (
    TextRules,
    all_text,
    as_column,
    blank_masked,
    escape_text,
    lift_marks,
    printable,
    without_objects,
)

_OTHER_SUFFIXES = {"fit": "fits", "fts": "fits", "vot": "votable", "xml": "votable"}
_CELLS_AT_ONCE = 200_000

_NO_TEXT = r"\x00\ud800-\udfff"  # These have no place in UTF-8 text.
_CONTROLS = rf"{_NO_TEXT}\x01-\x08\x0b-\x1f\x85\u2028\u2029\ufeff\ufffe\uffff"
_FITS_TEXT = TextRules("[^ -~]| $", "[^ -~]", only_ascii=True, longest_name=68)
_VOTABLE_TEXT = TextRules(rf"[{_CONTROLS}\t\n]", f"[{_CONTROLS}]")
# Readers of ECSV strip each line, and drop blank ones and comments, even within quotes.
_ECSV_TEXT = TextRules(rf"[{_CONTROLS}\n]|^\s|\s$", rf"[{_CONTROLS}]|\n[\s#]|\s\n")


def write_catalog(
    table: TableLike, path: PathLike, *, format: str | None = None, overwrite: bool = False
) -> None:
    """Write a catalogue, whole or not at all.

    Parameters
    ----------
    table : `~astropy.table.Table`
        The catalogue. It is not changed.
    path : path-like
        The file. It is compressed if its name ends in ``.gz``.
    format : {"fits", "ecsv", "votable", "csv"}, optional
        The default follows the file's suffix. CSV keeps no units, descriptions or metadata.
    overwrite : bool, optional
        Whether to replace an existing file.

    See Also
    --------
    read_catalog
    """
    writer = _WRITERS[output_format(path, format)]
    with zipped_write(path, overwrite=overwrite) as draft:
        plain = _plain_table(copy_as_table(table))
        if not plain.colnames:
            raise ValueError("The table has no columns, so there is nothing to write.")
        writer(plain, draft)


def output_format(path: PathLike, format: str | None = None) -> str:
    """The format in which `write_catalog` would write `path`."""
    if format is not None:
        name = format.lower().removeprefix("ascii.")
        if name not in _WRITERS:
            raise ValueError(f"format must be one of {', '.join(_WRITERS)}, not {format!r}.")
        return name
    suffix = Path(Path(path).name.lower().removesuffix(".gz")).suffix[1:]
    name = _OTHER_SUFFIXES.get(suffix, suffix)
    if name not in _WRITERS:
        raise ValueError(
            f"Cannot tell the format from the name {path}. End it in .fits, .ecsv, .vot or .csv."
        )
    return name


def _plain_table(source: Table) -> Table:
    """A copy made of ordinary columns, which any reader of the file can use, and of mixins."""
    table = Table(meta=source.meta)
    for name, column in source.columns.items():
        if isinstance(column, u.Quantity):
            column = as_column(column, name)
        elif isinstance(column, Masked):
            column = MaskedColumn(column.unmasked, mask=column.mask, name=name)
        if isinstance(column, Column):
            column = blank_masked(decode_column(without_objects(column)))
        table.add_column(column, name=name, copy=False)
    return table


def _parts(table: Table) -> list[slice]:
    """Text takes ten times the memory of numbers, so it is made a few rows at a time."""
    return batches(len(table), _CELLS_AT_ONCE // len(table.columns) + 1)


def _one_line_descriptions(table: Table) -> None:
    for column in table.itercols():
        if not (text := str(column.info.description)).isprintable():
            column.info.description = printable(" ".join(text.split()))


def _write_ecsv(table: Table, path: Path) -> None:
    from astropy.io import ascii

    meta = unpack_meta(table.meta)
    kept = {key: value for key, value in meta.items() if _survives_yaml({key: value})}
    table.meta = kept | pack_meta({key: meta[key] for key in meta if key not in kept})
    escape_text(table, _ECSV_TEXT)
    _one_line_descriptions(table)
    first = table.columns[0]
    is_text = isinstance(first, Column) and first.dtype.kind == "U"
    with path.open("w", encoding="utf-8", newline="") as stream:
        for part in _parts(table):
            writer, rows = ascii.Ecsv(), table[part]
            # Unless it is quoted, a line that starts with # is read back as a comment.
            if (
                is_text
                and np.strings.startswith(np.strings.lstrip(np.asarray(first[part])), "#").any()
            ):
                writer.data.splitter.quoting = csv.QUOTE_ALL
            if table.colnames[0].lstrip().startswith("#"):
                writer.header.splitter.quoting = csv.QUOTE_ALL
            lines = writer.write(rows)
            stream.writelines(f"{line}\n" for line in lines[-len(rows) if part.start else 0 :])


def _survives_yaml(meta: Metadata) -> bool:
    """A line end within text becomes a blank line, which is dropped from ECSV's header."""
    import yaml
    from astropy.io.misc.yaml import dump

    try:
        return "\n\n" not in dump(meta)
    except yaml.YAMLError:
        return False


def _write_fits(table: Table, path: Path) -> None:
    from astropy.io import fits

    table.meta = pack_meta(table.meta)
    _times_as_text(table)
    escape_text(table, _FITS_TEXT)
    strange = {}
    for column in [column for column in table.itercols() if isinstance(column, Column)]:
        column.format = None  # FITS has few of Python's formats.
        if not _has_fits_unit(column):
            spelling = re.sub("[\u00b5\u03bc]", "u", str(column.unit))
            strange[column.name], column.unit = spelling.encode("unicode_escape").decode(), None
        # Only integers have a null in FITS that is not also a value.
        if isinstance(column, MaskedColumn) and column.dtype.kind != "i":
            column.info.serialize_method["fits"] = "data_mask"
        if column.dtype == np.int8:
            table[column.name] = column.astype(np.int16)  # FITS would make it boolean.
    # about column names with signs or spaces, which FITS advises against but allows
    with warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        table.write(path, format="fits")
        if strange:
            with fits.open(path, mode="update") as hdus:
                for name, unit in strange.items():
                    hdus[1].header[f"TUNIT{hdus[1].columns.names.index(name) + 1}"] = unit


def _has_fits_unit(column: Column) -> bool:
    try:
        (column.unit or u.one).to_string("fits")
    except ValueError:
        return False
    return not isinstance(column.unit, u.UnrecognizedUnit)


def _times_as_text(table: Table) -> None:
    for name, column in list(table.columns.items()):
        if isinstance(column, Time):
            table.replace_column(name, Column(column.isot, description=f"{column.scale} time"))


def _flat_columns(table: Table) -> Table:
    """Mixins as ordinary columns: a SkyCoord ``sky`` becomes ``sky.ra`` and ``sky.dec``."""
    _times_as_text(table)
    flat = Table(represent_mixins_as_columns(table, exclude_classes=(MaskedColumn,)), copy=False)
    flat.meta = table.meta
    return flat


def _write_votable(table: Table, path: Path) -> None:
    from astropy.io import votable

    table = _flat_columns(table)
    escape_text(table, _VOTABLE_TEXT)
    lift_marks(table)
    _one_line_descriptions(table)
    # Astropy escapes these characters twice in a PARAM.
    meta, table.meta = pack_meta(table.meta, avoid="<>&"), {}
    for column in list(table.itercols()):
        column.format = "{!s}" if column.dtype.kind == "f" else None  # every digit
        if isinstance(column.unit, u.FunctionUnitBase):  # mag(AB) has no spelling in a VOTable
            column.unit = u.UnrecognizedUnit(str(column.unit))
        if column.dtype == np.float16:
            table[column.name] = column.astype(np.float32)
        if column.dtype.kind in "iu" and column.dtype.name not in ("int16", "int32", "int64"):
            fits_int64 = column.size == 0 or np.max(column) < 2**63
            table[column.name] = column.astype(np.int64 if fits_int64 else str)
    # about names that are no XML ids, and units outside the standard, which are still kept
    with warnings.catch_warnings(action="ignore", category=votable.exceptions.VOWarning):
        warnings.simplefilter("ignore", u.UnitsWarning)
        document = votable.from_table(table)
        element = document.get_first_table()
        for key, value in meta.items():
            element.params.append(votable.tree.Param(document, name=key, **_param(value)))
        document.to_xml(str(path))


def _param(value: str | float) -> Metadata:
    if isinstance(value, str):
        return {"datatype": "char", "arraysize": "*", "value": value}
    if isinstance(value, bool):
        return {"datatype": "boolean", "value": value}
    return {"datatype": "long" if isinstance(value, int | np.integer) else "double", "value": value}


def _write_csv(table: Table, path: Path) -> None:
    columns = dict(_scalar_columns(_flat_columns(table)))
    for name, column in columns.items():
        if found := re.search(f"[{_NO_TEXT}]", name + all_text(column)):
            raise ValueError(
                f"The column {name!r} has the character {found[0]!r}, which CSV cannot hold. "
                "Write ECSV, FITS or VOTable."
            )
    # A reader skips a line with nothing in it.
    blank = ["" if column.dtype.kind in "Ub" else "NA" for column in columns.values()]
    with path.open("w", encoding="utf-8", newline="") as stream:
        # Quotes round every name mark the line as a header.
        is_doubtful = any(is_null(name) or is_number(name) for name in columns)
        names = (n if n.isidentifier() and not is_doubtful else _quoted(n) for n in columns)
        stream.write(",".join(names) + "\n")
        for part in _parts(table):
            cells = [_cells(column[part]) for column in columns.values()]
            for row in zip(*cells, strict=True):
                stream.write(",".join(row if any(row) else blank) + "\n")


def _scalar_columns(table: Table) -> Iterator[tuple[str, Column]]:
    for name, column in table.columns.items():
        for index in np.ndindex(column.shape[1:]):
            yield ".".join([name, *map(str, index)]), column[(slice(None), *index)]


def _cells(column: Column) -> list[str]:
    write = _quoted if column.dtype.kind == "U" else str
    values, mask = np.asarray(column).tolist(), np.ma.getmaskarray(column).tolist()
    return [
        "" if gap or value == "" else write(value) for value, gap in zip(values, mask, strict=True)
    ]


def _quoted(text: str) -> str:
    return '"' + escape_formula(text).replace('"', '""') + '"'


_WRITERS = {"fits": _write_fits, "ecsv": _write_ecsv, "votable": _write_votable, "csv": _write_csv}
