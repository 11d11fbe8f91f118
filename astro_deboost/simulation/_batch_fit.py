"""PSFPhotometry's least squares, for all the sources of a mock map at once.

Photutils takes about 15 ms for each fit, and a simulated likelihood needs some 50,000.
"""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable, vstack

from astro_deboost._support._arrays import Array
from astro_deboost.catalog.columns._positions import pixel_positions
from astro_deboost.catalog.scale._psf_models import Centred
from astro_deboost.instrument._photometry import Photometry, psf_parameters

if TYPE_CHECKING:
    from photutils.psf import PSFPhotometry

_FINE = 32  # steps to a pixel in the table of the model; a flux's error is second order in them
_ITERATIONS = 30
_LONGEST_STEP = 0.5  # in pixels


@dataclass(frozen=True, eq=False)
class BatchFit:
    """``table`` holds the model of unit flux, then its slopes in x and y, out to ``reach``."""

    table: Array
    reach: int

    @classmethod
    def of(cls, photometry: Photometry) -> "BatchFit | None":
        """None unless it is a PSFPhotometry with a finder, which fits a flux and a position."""
        from photutils.psf import PSFPhotometry

        tool: PSFPhotometry = photometry.tool
        if type(tool) is not PSFPhotometry or tool.finder is None:
            return None
        model = tool.psf_model
        names = set(psf_parameters(model))
        free = {name for name in model.param_names if not model.fixed[name]}
        if free != names or any(model.bounds[name] != (None, None) for name in names):
            return None
        reach = int(max(tool.fit_shape)) + 1
        axis = np.arange(-reach * _FINE, reach * _FINE + 1) / _FINE
        image = Centred(model)(axis, axis[:, None])
        down, across = np.gradient(image, 1 / _FINE)
        return cls(np.stack([image, -across, -down], axis=-1).reshape(-1, 3), reach)

    def __call__(
        self, photometry: Photometry, image: u.Quantity | Array, error: u.Quantity | Array
    ) -> QTable:
        """The columns x_fit, y_fit and flux_fit of the table that ``photometry`` would make."""
        tool: PSFPhotometry = copy.deepcopy(photometry.tool)
        found = tool.finder(image.copy())
        if found is None or not len(found):
            return QTable()
        x, y = pixel_positions(found)
        alone = np.ones(len(x), bool)
        if tool.grouper is not None:
            _, group, size = np.unique(tool.grouper(x, y), return_inverse=True, return_counts=True)
            alone = size[group] == 1
        fits = self._fit(tool, np.asarray(image), np.asarray(error), x[alone], y[alone])
        table = QTable(list(fits), names=["flux_fit", "x_fit", "y_fit"])
        table["flux_fit"] = table["flux_fit"] * getattr(image, "unit", 1)
        if alone.all():
            return table
        starts = found[~alone]
        starts.remove_columns({"id"} & set(starts.colnames))
        grouped = tool(image, error=error, init_params=starts)
        return vstack(
            [table, QTable([grouped[name] for name in table.colnames], names=table.colnames)]
        )

    def _fit(self, tool: "PSFPhotometry", image: Array, error: Array, x: Array, y: Array) -> Array:
        """Gauss-Newton steps, ``[flux, x and y; source]``, each source until it stops moving."""
        tall, wide = tool.fit_shape
        down, across = (offsets.ravel() for offsets in np.indices((tall, wide)))
        rows = np.ceil(y - tall / 2).astype(np.intp)[:, None] + down
        columns = np.ceil(x - wide / 2).astype(np.intp)[:, None] + across
        at = rows.clip(0, image.shape[0] - 1), columns.clip(0, image.shape[1] - 1)
        data, weight = image[at], (at[0] == rows) * (at[1] == columns) / error[at]
        # Photutils 2 spells this attribute otherwise.
        for name in {"local_bkg_estimator", "localbkg_estimator"} & set(vars(tool)):
            if (estimator := getattr(tool, name)) is not None and len(x):
                data -= np.reshape(estimator(image, x, y), (-1, 1))
        weight = np.where(np.isfinite(data * weight), weight, 0.0)
        data = np.nan_to_num(data) * weight

        start, side = np.column_stack([x, y]), 2 * self.reach * _FINE + 1
        bounds = [None, None] if tool.xy_bounds is None else np.broadcast_to(tool.xy_bounds, 2)
        limit = np.fmin(np.array(bounds, float), self.reach / 2 - 0.5)
        place, flux, moving = start.copy(), np.zeros(len(x)), np.arange(len(x))
        for iteration in range(_ITERATIONS):
            shift = np.rint(place[moving] * _FINE).astype(np.intp) - self.reach * _FINE
            i, j = columns[moving] * _FINE - shift[:, :1], rows[moving] * _FINE - shift[:, 1:]
            basis = self.table.take(j * side + i, axis=0, mode="clip") * weight[moving, :, None]
            normal = basis.mT @ basis
            normal += np.eye(3) * (1e-12 * normal[:, :1, :1] + 1e-300)
            projected = basis.mT @ data[moving, :, None]
            flux[moving] = projected[:, 0, 0] / normal[:, 0, 0]
            # The model is linear in the flux, and in the flux times a small shift.
            solved = np.linalg.solve(normal, projected)[..., 0]
            step = solved[:, 1:] / (abs(solved[:, :1]) + 1e-300) * np.sign(flux[moving, None])
            # Shorter steps end the swinging that a faint source's noise causes.
            longest = _LONGEST_STEP * 0.8 ** max(iteration - 15, 0)
            step /= np.maximum(np.hypot(*step.T) / longest, 1)[:, None]
            new = (shift / _FINE + self.reach + step).clip(
                start[moving] - limit, start[moving] + limit
            )
            has_moved = abs(new - place[moving]).max(axis=1) > 0.25 / _FINE
            place[moving] = new
            if not len(moving := moving[has_moved]):
                break
        return np.vstack([flux, place.T])
