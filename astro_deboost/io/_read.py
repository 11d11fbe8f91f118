"""Catalogues from files and from other containers, as QTables."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import PathLike, TableLike
from astro_deboost.io.readers._fits import table_from_hdu

from ._column_units import mend_units
from ._formats import read_table_file
from ._meta import unpack_meta
from ._split import split_column
from ._storable import as_column, restore_text

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def read_catalog(
    path: PathLike,
    *,
    format: str | None = None,
    hdu: int | str | None = None,
    readme: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> QTable:
    """Read a catalogue from a local file, telling its format from its content.

    It takes FITS, ECSV, VOTable, IPAC, AAS and VizieR tables, LaTeX, the catalogues of SExtractor,
    PyBDSF, Aegean and Selavy, and delimited text as people and spreadsheets save it, compressed
    or not.

    Parameters
    ----------
    path : path-like
        The file.
    format : str, optional
        ``"csv"`` for any delimited text, ``"fits"``, ``"votable"``, ``"latex"``, or one of
        astropy's ASCII formats, such as ``"ascii.rdb"``.
    hdu : int or str, optional
        Which table to read, of a file with several. The default is the first.
    readme : path-like, optional
        The ReadMe of a VizieR table. The default is the one in the table's folder.
    encoding : str, optional
        The encoding of text that is not Unicode or Latin-1.
    delimiter : str, optional
        The character between cells. The default is found from the rows.
    decimal : {".", ","}, optional
        The decimal mark, for a file in which a number such as 1,234 could be read either way.

    Returns
    -------
    `~astropy.table.QTable`
        Empty cells are masked, and ids such as 001 stay text. A column X of cells
        such as ``6.0 +/- 1.2`` or ``<3.6`` becomes X, ``e_X`` and ``l_X``.

    See Also
    --------
    write_catalog
    """
    text = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    table = read_table_file(path, format=format, hdu=hdu, readme=readme, **text)
    table.meta = unpack_meta(table.meta)
    restore_text(table)
    return _with_quantities(_split_cells(table), copy_data=False)


def as_table(sources: TableLike, band_names: Sequence[str] = ("",)) -> QTable:
    """`copy_as_table`, with cells such as ``6.0 +/- 1.2`` split as `split_column` describes."""
    return _with_quantities(_split_cells(copy_as_table(sources, band_names)), copy_data=False)


def copy_as_table(sources: TableLike, band_names: Sequence[str] = ("",)) -> QTable:
    """A QTable that shares nothing with `sources`. Bare fluxes get a column for each band."""
    if sources is None:
        return QTable()
    if isinstance(sources, str | os.PathLike):
        return read_catalog(sources)
    if isinstance(sources, Table):
        return _with_quantities(sources, copy_data=True)
    if hasattr(sources, "iloc"):
        return _with_quantities(_from_pandas(sources), copy_data=True)
    if isinstance(sources, Table.Row):
        return copy_as_table(sources.table[[sources.index]])
    if hasattr(sources, "to_table"):
        return copy_as_table(sources.to_table())
    if isinstance(sources, Mapping):
        columns = {str(name): _as_array(values) for name, values in sources.items()}
        return _with_quantities(Table(columns, copy=False), copy_data=True)
    if hasattr(sources, "columns") and hasattr(sources, "header"):  # a FITS table HDU
        return copy_as_table(table_from_hdu(sources))
    if getattr(getattr(sources, "dtype", None), "names", None):
        return copy_as_table(_from_records(np.atleast_1d(sources)))
    if isinstance(sources, list | tuple) and sources and isinstance(sources[0], Mapping):
        return copy_as_table(QTable(rows=list(sources)))
    if isinstance(sources, np.ndarray | np.number | list | tuple | int | float):
        return copy_as_table(_flux_columns(_as_array(sources), band_names))
    raise TypeError(
        "sources must be a table, a DataFrame, a structured array, a dict of columns, an array "
        f"of fluxes or a file's path, not {type(sources).__name__}."
    )


def _as_array(values: ArrayLike) -> ArrayLike:
    if isinstance(values, list | tuple) and any(isinstance(v, u.Quantity) for v in values):
        return np.stack(values) if isinstance(values[0], Masked) else u.Quantity(values)
    if isinstance(values, np.ma.MaskedArray) and isinstance(values.data, u.Quantity):
        values = Masked(values.data, mask=np.ma.getmaskarray(values))
    if hasattr(values, "iloc"):
        return _from_pandas(values).columns[-1]
    return values if np.ndim(values) else np.atleast_1d(values)


def _flux_columns(fluxes: ArrayLike, band_names: Sequence[str]) -> dict[str, Array]:
    fluxes = np.asanyarray(fluxes)
    if len(band_names) == 1 and fluxes.shape[1:] in ((), (1,)):
        return {"flux": fluxes.reshape(-1)}
    if fluxes.ndim > 2 or fluxes.shape[-1] != len(band_names):
        raise ValueError(
            f"An array of fluxes needs a row for each source and a column for each of the "
            f"{len(band_names)} band(s), but has the shape {fluxes.shape}. For a map, find its "
            "sources with photutils first."
        )
    fluxes = fluxes.reshape(-1, len(band_names))
    return {f"flux_{name}": fluxes[:, index] for index, name in enumerate(band_names)}


def _from_records(records: Array) -> Table:
    if not hasattr(records, "columns"):
        return Table({name: records[name] for name in records.dtype.names or ()}, copy=False)
    from astropy.io import fits

    return table_from_hdu(fits.BinTableHDU(records))


def _from_pandas(frame: "DataFrame | Series") -> Table:
    frame = frame.to_frame("flux") if frame.ndim == 1 else frame.rename(columns=str)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"The DataFrame has two columns named {repeated!r}. Rename one.")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return Table.from_pandas(frame)


def _split_cells(table: Table) -> Table:
    columns: dict[str, Column] = {}
    for name, column in table.columns.items():
        parts = split_column(name, column)
        is_free = parts and not any(other in table.columns for other in parts if other != name)
        columns.update(parts if parts and is_free else {name: column})
    if all(column is table.columns.get(name) for name, column in columns.items()):
        return table
    return Table(columns, meta=table.meta, copy=False)


def _with_quantities(table: Table, *, copy_data: bool) -> QTable:
    """Columns with units as quantities, masked if they were."""
    plain = Table()
    for name, column in table.columns.items():
        if isinstance(column, u.Quantity) and isinstance(column.unit, u.UnrecognizedUnit):
            column = as_column(column, name)
        if isinstance(column, Column) and column.unit is not None:
            plain.add_column(column.copy(copy_data=False), name=name, copy=False)
    mend_units(plain, "The table")

    result = QTable(meta=copy.deepcopy(table.meta))
    for name, column in table.columns.items():
        column, unit = plain.columns.get(name, column), None
        if isinstance(column, Column) and column.unit is not None:
            if column.dtype.kind in "fiu":
                column = _as_quantity(column)
            else:  # Text cannot be a Quantity, but keeps its unit.
                unit, column.unit = column.unit, None
        result.add_column(column, name=name, copy=copy_data)
        if unit is not None:
            result[name].unit = unit
    return result


def _as_quantity(column: Column) -> u.Quantity:
    """QTable's own conversion rounds long integers, and fails on a masked logarithm."""
    values = np.asarray(column)
    is_long = (
        values.dtype.kind in "iu" and (np.abs(values[~np.ma.getmaskarray(column)]) > 2**53).any()
    )
    dtype = values.dtype if is_long else np.inexact
    quantity = u.Quantity(values, column.unit, dtype=dtype, copy=None, subok=True)
    if isinstance(column, MaskedColumn):
        quantity = Masked(quantity, mask=np.ma.getmaskarray(column))
    for detail in ("description", "format", "meta"):
        setattr(quantity.info, detail, getattr(column, detail))
    return quantity
