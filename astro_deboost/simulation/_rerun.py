"""A user's finder or photometry, made ready to run on mock maps, which are in mJy."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.table import QTable, vstack

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import UnitLike
from astro_deboost.catalog._index import TableIndex
from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.catalog.columns._flux import classify
from astro_deboost.catalog.columns._noise import own_error
from astro_deboost.catalog.finders._entry import Kind
from astro_deboost.catalog.scale._probe import CENTRED, ERROR_SHARE, Probe
from astro_deboost.inference.confusion._reduction import Restorer
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.instrument._photometry import Photometry, ThresholdLaw
from astro_deboost.instrument._resolved import Noise, ResolvedBand

from ._batch_fit import BatchFit

_PILOT_SNR = np.array([10.0, 30.0, 100.0, 1000.0])


@dataclass(frozen=True, eq=False)
class Calibration:
    """How the tables of a band's photometry are read, measured once on images of the beam."""

    band: ResolvedBand  # as such a table settles it
    restorer: Restorer
    column: str
    kind: Kind
    values: Array  # of that column, rising
    mjy_per_value: Array  # at each of them
    noise_ratio: float  # the instrumental noise of a flux over that of a pixel

    def flux(self, table: QTable) -> Array:
        values = TableIndex(table).numbers(self.column)
        return values * np.interp(values, self.values, self.mjy_per_value)

    def noise(self, rms: Array) -> Array:
        """The noise as the band states it, where the map has this rms."""
        return self.restorer.stated_noise(rms * self.noise_ratio)


@dataclass(frozen=True, eq=False)
class Rerun:
    """``photometry`` gets images that hold ``per_mjy`` for each mJy, with ``unit`` or bare."""

    photometry: Photometry
    unit: u.UnitBase | None = u.mJy
    per_mjy: float = 1.0
    calibration: Calibration | None = None  # without it, each table is read on its own evidence
    thresholds: ThresholdLaw | None = None
    batch: BatchFit | None = None

    @classmethod
    def of_band(
        cls, band: ResolvedBand, counts: CountsTable, noise: Noise, white_noise: bool
    ) -> "Rerun | None":
        """The band's photometry if it has any, for maps of about this noise."""
        if band.photometry is None or band.beam.is_pixel:
            return None
        if band.pixel is None:
            raise ValueError(
                f"To run {band.photometry} on mock maps, band {band.name!r} needs the pixel_scale "
                "of its map."
            )
        photometry, level = band.photometry.for_other_maps(), float(np.median(noise.usable()))
        unit, table_unit, heights, rows = _pilot(band, photometry, level)
        per_mjy = 1 / band.mjy_per(table_unit, "the photometry's map")
        _check_threshold(photometry, level * per_mjy, table_unit)
        plain = replace(band, photometry=photometry, flux_unit=table_unit)
        calibration = _calibrate(plain, counts, heights, rows, white_noise)
        thresholds = _threshold_law(band, noise)
        return cls(photometry, unit, per_mjy, calibration, thresholds, BatchFit.of(photometry))

    @property
    def is_slow(self) -> bool:
        """Whether it fits the sources one at a time."""
        return bool(self.calibration and self.calibration.kind is Kind.PSF and not self.batch)

    def mock_band(self, band: ResolvedBand) -> ResolvedBand:
        """The band with the instrumental rms of its map's pixels, in place of a flux's noise."""
        if self.calibration is None or not isinstance(band.noise, Noise):
            return band
        noise = band.noise.values
        usable = np.isfinite(noise) & (noise > 0)
        rms = self.calibration.restorer.noise_levels(np.where(usable, noise, noise[usable][0]))[0]
        rms = np.where(usable, rms / self.calibration.noise_ratio, np.nan)
        return replace(band, noise=Noise.of(rms * u.mJy), noise_kind="instrumental")

    def __call__(self, data: Array, rms: Array, x: Array, y: Array, pixel: float) -> QTable:
        """Measure a map in mJy: at x and y, if the photometry finds no sources itself."""
        photometry, factor = self.photometry, self.per_mjy * (self.unit or 1)
        if self.thresholds is not None and self.calibration is not None:
            level = self.thresholds.level * self.calibration.noise(rms) ** self.thresholds.power
            photometry = photometry.with_threshold(np.nan_to_num(level, nan=np.inf))
        if photometry.needs_positions and not len(x):
            return QTable()
        image, error = data * factor, np.broadcast_to(rms, data.shape) * factor
        if self.batch is not None:
            return self.batch(photometry, image, error)
        return photometry(image, error, x, y, pixel)


def _images(band: ResolvedBand, photometry: Photometry) -> list[tuple[u.UnitBase | None, UnitLike]]:
    """`Photometry.image_units`, although no table may have shown the map's unit yet."""
    known = band.search.unit if band.search else band.flux_unit
    if known is not None or isinstance(photometry.threshold, u.Quantity):
        return photometry.image_units(known)
    if photometry.threshold is not None:
        raise u.UnitsError(
            f"The threshold of {photometry} has no unit. Give the band the map's as flux_unit."
        )
    # A function that holds a threshold of another unit, or of none, will refuse these.
    stated = [band.noise.stated.unit] if isinstance(band.noise, Noise) else []
    return [(unit, unit) for unit in (*stated, u.mJy)]


def _pilot(
    band: ResolvedBand, photometry: Photometry, noise: float
) -> tuple[u.UnitBase | None, UnitLike, Array, QTable]:
    """The image that the photometry takes, and the heights in mJy and rows of sources it finds."""
    problem = "it finds no source"
    for unit, table_unit in _images(band, photometry):
        probe = replace(Probe.of(band, "flux"), unit=unit)
        heights, mjy = noise * _PILOT_SNR, band.mjy_per(table_unit, "the photometry's map")
        try:
            rows = [probe.rows(photometry, CENTRED, height / mjy) for height in heights]
        except Exception as error:  # It is the user's code, which may want another image.
            problem = f"it raises {type(error).__name__}: {error}"
            continue
        if found := [row for each in rows for row in each]:
            table = vstack(found, metadata_conflicts="silent")
            return unit, table_unit, heights[[bool(each) for each in rows]], table
    raise ValueError(
        f"{photometry} was run on an image of the beam, and {problem}. To be simulated it must "
        "take an image of any shape, in the unit of the table or of flux_unit."
    )


def _check_threshold(photometry: Photometry, noise: float, unit: UnitLike) -> None:
    """A table may have been put into another unit than its map's."""
    threshold = photometry.threshold
    if isinstance(threshold, int | float | np.number) and 0 < threshold < 0.05 * noise:
        raise ValueError(
            f"The threshold of {photometry}, {threshold:.3g}, is far below the noise of "
            f"{noise:.3g} {unit}. If the map had another unit, give the threshold with it."
        )


def _calibrate(
    band: ResolvedBand, counts: CountsTable, heights: Array, rows: QTable, white_noise: bool
) -> Calibration:
    index, search = TableIndex(rows), band.search
    name = index.find(*filter(None, [band.flux, search.key if search else None]))
    reader = replace(
        band, flux=name, integrated_flux=None, noise=Noise.of(heights.min() / 10 * u.mJy)
    )
    measured = read_measurements(rows, [reader])
    (name,), (settled,) = measured.columns, measured.bands
    column, values = classify(index, name, reader), index.numbers(name)
    mjy_per_value, ratio = measured.flux[:, 0] / values, 1.0

    # Where the noise is correlated like the beam, a flux is about as noisy as a pixel.
    has_own_error = search.has_own_error if search else not isinstance(band.noise, Noise)
    if not column.kind.is_flux and (white_noise or has_own_error):
        assert band.photometry is not None
        errors = index.numbers(own_error(column)) * mjy_per_value
        ratio = float(np.median(errors / (ERROR_SHARE * heights)))
        if not (band.photometry.takes_error and ratio > 0):
            if column.kind is not Kind.PSF:
                raise ValueError(
                    f"To be simulated, {band.photometry} must take an argument error, and return "
                    f"the error of {name!r}."
                )
            ratio = band.beam.fit_noise(Probe.of(band, name).pixel)
    if settled.search is not None:
        own = replace(settled.search, unit=band.flux_unit, has_own_error=has_own_error)
        settled = replace(settled, search=own)
    return Calibration(
        settled, settled.restorer(counts), name, column.kind, values, mjy_per_value, ratio
    )


def _threshold_law(band: ResolvedBand, noise: Noise) -> ThresholdLaw | None:
    """How a map of thresholds follows the noise: by the table, or a noise map, or in proportion."""
    image = None if band.photometry is None else band.photometry.threshold_map
    if image is None:
        return None
    if band.search and band.search.thresholds:
        return band.search.thresholds
    for given in (band.noise, noise):
        if isinstance(given, Noise) and given.values.shape == image.shape:
            return ThresholdLaw.through(given.values, image)
    return ThresholdLaw.through(np.median(noise.usable())[None], np.nanmedian(image)[None])
