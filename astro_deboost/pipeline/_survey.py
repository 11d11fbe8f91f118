"""Keeps what a Debooster has tabulated or simulated, and shares out the solving of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._cache import Cache
from astro_deboost._support._parallel import run
from astro_deboost.catalog._measurements import Measurements
from astro_deboost.inference.results._summary import Summariser, Summary, rows_at_once
from astro_deboost.instrument._band import Band
from astro_deboost.instrument.beams._beam import Beam
from astro_deboost.models._resolve import Sky
from astro_deboost.simulation._likelihood import SimulatedLikelihood

from ._options import Options, build_model


@dataclass(frozen=True, eq=False)
class Engine:
    bands: Sequence[Band]
    prior: Any
    sky: Sky
    options: Options
    _summarisers: Cache[Any, Summariser] = field(default_factory=Cache)
    _simulated: Cache[tuple[int, int], SimulatedLikelihood] = field(default_factory=Cache)

    def summariser(self, beams: Sequence[Beam], noise: Array) -> Summariser:
        """The solver for measurements with these responses and this noise."""
        options = self.options_for(noise)

        def build(_: Any) -> Summariser:
            model = build_model(self.bands, beams, self.sky, options)
            levels = np.array([50.0, *options.percentiles]) / 100
            return Summariser(model, levels, options.alpha_threshold)

        # A table's route through photutils makes one of a few beams from each band's.
        key = options.likelihood, *((beam._is_filtered, beam._map_pixel) for beam in beams)
        return self._summarisers.get(key, build)

    def summarise(self, measured: Measurements, client: Any = None) -> Summary:
        summariser, size = self.summariser(measured.beams, measured.noise), len(measured.flux)
        step = rows_at_once(summariser.model)
        parts = [slice(start, start + step) for start in range(0, size, step)]
        pieces = [(measured.flux[part], measured.noise[part]) for part in parts]
        # Column-major, so that each column of the table is contiguous.
        whole = {
            name: np.empty((size, *values.shape[1:]), values.dtype, order="F")
            for name, values in vars(summariser.nothing()).items()
        }
        for part, found in zip(parts, run(summariser, pieces, client), strict=True):
            for name, values in vars(found).items():
                whole[name][part] = values
        return Summary(**whole)

    def options_for(self, noise: Array) -> Options:
        """The options, with a request for a simulated likelihood met for this noise."""
        if self.options.likelihood != "simulated":
            return self.options
        usable = noise[np.isfinite(noise)]
        if not usable.size:
            return replace(self.options, likelihood="peak")
        # Whole half-octaves, so that similar tables share one simulation.
        low, high = 2 * np.log2(np.percentile(usable, [1, 99]))
        span = int(np.floor(low)), int(np.ceil(high))
        return replace(self.options, likelihood=self._simulated.get(span, self._simulate))

    def one_band_options(self, measured: Measurements, band: int) -> Options:
        """The options for one of the bands on its own, with the same likelihood."""
        options = self.options_for(measured.noise)
        if options.likelihood == "auto":
            name = options.likelihood_name(measured.beams[band], len(self.bands))
            options = replace(options, likelihood=name)
        return replace(options, noise_correlation=None, calibration=None)

    def _simulate(self, half_octaves: tuple[int, int]) -> SimulatedLikelihood:
        return SimulatedLikelihood.from_finder(
            self.bands[0],
            self.prior,
            noise=2 ** (np.array(half_octaves) / 2) * u.mJy,
            association_radius=self.options.association_radius,
            mean_subtracted=self.options.mean_subtracted,
            rng=0,
        )
