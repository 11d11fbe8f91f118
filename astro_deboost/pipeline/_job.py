"""A parsed table, with what is needed to solve and label it."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import Metadata
from astro_deboost.catalog._measurements import Measurements
from astro_deboost.catalog._results import Labels
from astro_deboost.inference.results._default_grid import DefaultGrids, default_grids
from astro_deboost.inference.solvers._model import Model


@dataclass(frozen=True)
class Job:
    model: Model
    measured: Measurements
    labels: Labels
    record: Metadata

    @property
    def unit(self) -> u.UnitBase:
        """The bands' common flux unit, or mJy."""
        units = self.measured.units
        return units[0] if len(set(units)) == 1 else u.mJy

    def snr(self) -> Array:
        """``[row, band]``: the flux over the total noise."""
        return self.measured.flux / self.model.total_noise(self.measured.noise)

    def coordinates(self) -> dict[str, object]:
        return {"source": self.measured.ids, "band": np.array(self.labels.bands)}

    def default_grids(self) -> DefaultGrids:
        return default_grids(self.model, self.measured.with_totals, self.measured.noise)
