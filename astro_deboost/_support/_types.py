"""Names for what may be passed. Each is one meaning, with the forms in which users have it."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.table import Column, Row, Table
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from astropy.convolution import Kernel2D
    from astropy.io.fits import HDUList, ImageHDU, PrimaryHDU
    from astropy.nddata import NDData, NDUncertainty
    from pandas import DataFrame
    from photutils.aperture import Aperture


class MakesTable(Protocol):
    """Such as photutils' SourceCatalog and ApertureStats."""

    def to_table(self) -> Table: ...


PathLike: TypeAlias = str | os.PathLike[str]
UnitLike: TypeAlias = u.UnitBase | str
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None
AnyColumn: TypeAlias = Column | u.Quantity
#: A table's ``meta`` or an array's ``attrs``.
Metadata: TypeAlias = dict[str, Any]

#: Detections: a table in any container, its file, or bare fluxes. None is a finder's empty table.
TableLike: TypeAlias = (
    "Table | Row | DataFrame | MakesTable | Mapping[str, ArrayLike] | ArrayLike | PathLike | None"
)
#: dN/dS: one of this package's counts, or any astropy model from flux to sources per flux and area.
CountsLike: TypeAlias = Model
#: An image of a point source, or a photutils PSF model.
KernelLike: TypeAlias = "ArrayLike | Kernel2D | Model"
#: A 2-D image in any container, or its FITS file.
MapLike: TypeAlias = (
    "u.Quantity | ArrayLike | NDData | NDUncertainty | ImageHDU | PrimaryHDU | HDUList | PathLike"
)
#: An rms: a column's name, one value, one value a row, or a map.
NoiseLike: TypeAlias = "str | u.Quantity | ArrayLike | MapLike"


#: From a map, and its ``error`` if it takes one, to a table: any photutils finder or photometry.
FinderLike: TypeAlias = Callable[..., Table | None]
#: What made a table: such a finder, or the aperture or apertures that were summed.
PhotometryLike: TypeAlias = "FinderLike | Aperture | Sequence[Aperture]"
