"""Every band's confusion and response, given the source and its reading in the detection band."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import Array, lookup, split_position
from astro_deboost._support._parallel import cached_batches
from astro_deboost.inference.confusion._clustered import JointGlow
from astro_deboost.inference.confusion._colours import Colours
from astro_deboost.inference.confusion._neighbours import CLASSES, Neighbours
from astro_deboost.inference.confusion._noise import Confusion

from ._exact import ExactLikelihood
from ._interpolated import NOISE_STEP, RESIDUALS, LevelTables, column_position
from ._protocol import BeamModel, Readings, mean_profile

_SINGLE_PRECISION_HOLDS = 1e3  # S/N
# Of the likelihood's own tables. The columns are residuals of -4.4 to 12.
_ROW_STEP, _COLUMNS = 0.25, slice(12, 42, 2)
_RESIDUALS = RESIDUALS[_COLUMNS]
_FINE_STEP = 0.2
_FINE = np.arange(-9.0, 20.0, _FINE_STEP)  # the residuals at which the likelihood is read
_FAINT = 1e-3  # brighter sources in each element, above the flux that means are counted from

# The shares of the offset's distribution that make a term each, from the nearest outwards.
_ONE_PART, _PARTS = np.array([96]), np.array([16, 32, 48])
_NARROW = 1.2  # a band whose beam is this many times narrower than the detection band's


class Given(NamedTuple):
    """``[..., source, flux]``. The neighbours are a mixture of classes, the offset one of parts."""

    weight: Array  # [class]
    mean: Array  # [band, class], above that of the sources below `faint_limit`
    covariance: Array  # [lower triangle, class]
    pull: Array  # [1]: the detection band's mean noise, over its variance
    response: Array  # [band, part]
    scatter: Array  # [band, part]: the rms of the response within the part


class JointConfusion:
    """Tables over S_max and the residual, on a fixed lattice of the detection band's noise.

    ``confusion`` is that which the detection band's prior gives to each band.
    """

    def __init__(
        self,
        likelihood: ExactLikelihood,
        band: int,
        colours: Colours,
        confusion: Sequence[Confusion],
        beams: Sequence[BeamModel],
        at_source: Array,
    ) -> None:
        self.confusion, self._likelihood, self._at_source = confusion, likelihood, at_source
        area = likelihood.area
        widths = np.array([beam.fwhm for beam in beams])
        self.log_faint_limit = np.array([c.counts.log_flux_at(_FAINT / area) for c in confusion])
        self._profiles = [beam.profile for beam in beams]
        others = [mean_profile(beam, confusion[band].counts.structure.sizes) for beam in beams]
        self._neighbours = Neighbours(
            colours,
            others,
            widths,
            band,
            np.sqrt(area / np.pi),
            np.exp(self.log_faint_limit),
            movable=bool(at_source.any()),
        )
        own = others[band]
        self._deflection = self._neighbours.flux * own.at(own.response, self._neighbours.distance)
        self.band, self._glow, self._crowding = band, None, np.ones(len(self._deflection))
        if clustering := confusion[band].counts.structure.clustering:
            self._glow = JointGlow(confusion, band, clustering)
            excess = clustering(self._neighbours.distance)
            is_common = np.log(self._neighbours.flux) <= confusion[band].log_common
            self._crowding += excess
            # The glow has this part of the mean too.
            self._counted = (is_common * excess) @ self._neighbours.deflections
        wanted = np.arange(likelihood.rows[0], likelihood.rows[-1] + _ROW_STEP, _ROW_STEP)
        self._chosen = np.unique(np.abs(likelihood.rows - wanted[:, None]).argmin(axis=1))
        self._rows = likelihood.rows[self._chosen]
        has_narrow = likelihood.reads_peaks and (_NARROW * widths[~at_source] < widths[band]).any()
        self._parts = _PARTS if has_narrow else _ONE_PART
        self.part_shares = self._parts / self._parts.sum()
        self._tables = LevelTables()

    def given(self, readings: Readings, log_flux: Array) -> Given:
        """Linear between rows, columns and noise levels. ``log_flux`` is ``[source, flux]``."""
        residual = self._likelihood.standardise(readings, log_flux)[0]
        position = (column_position(residual) - _COLUMNS.start) / _COLUMNS.step
        column, across = split_position(position, len(_RESIDUALS))
        position = np.interp(log_flux, self._rows, np.arange(len(self._rows)))
        row, down = split_position(position, len(self._rows))
        below, up = np.divmod(np.log(readings.instrumental)[:, None] / (2 * NOISE_STEP), 1)
        tables, slots = self._tables.get(np.array([below, below + 1]), self._build)
        flat, values = tables.reshape(-1, tables.shape[-1]), np.zeros((), np.float32)
        for i, j, k in np.ndindex(2, 2, 2):
            weight = abs(1 - i - up) * abs(1 - j - down) * abs(1 - k - across)
            corner = flat.take(
                (slots[i] * len(self._rows) + row + j) * len(_RESIDUALS) + column + k, 0
            )
            corner *= weight.astype(np.float32)[..., None]
            values = np.add(corner, values, out=corner)

        bands, parts = len(self._profiles), len(self._parts)
        shapes = [(CLASSES,), (CLASSES, bands), (CLASSES, bands * (bands + 1) // 2), (1,)]
        shapes += [(parts, bands)] * 2
        ends = np.cumsum([np.prod(shape) for shape in shapes[:-1]])
        fields = np.split(np.moveaxis(values, 2, 0).copy(), ends)
        return Given(
            *(
                a.reshape(*s, *row.shape).swapaxes(0, len(s) - 1)
                for a, s in zip(fields, shapes, strict=True)
            )
        )

    def _build(self, level: int) -> Array:
        """``[row, column, :]``: the fields of `Given`, end to end."""
        likelihood, noise = self._likelihood, np.exp(2 * level * NOISE_STEP)
        log_density = likelihood.at_level(2 * level, self._rows[:, None], _FINE)
        offset = likelihood.offsets(noise, self._chosen, _COLUMNS, self._parts.sum())
        parts = cached_batches(len(self._rows), len(_RESIDUALS) * len(self._crowding))
        found = [
            self._neighbours_given(noise, self._rows[p], log_density[p], offset[p]) for p in parts
        ]
        weight, mean, covariance, pull = map(np.concatenate, zip(*found, strict=True))
        if self._glow is not None:  # It is one more noise, though it is brighter near a source.
            near = self._glow.companions(offset).mean(axis=2)
            near = np.where(self._at_source, self._glow.companions(np.zeros(())), near)
            mean += (near - self._counted + self._glow.covariance[self.band] * pull)[:, :, None]
            covariance += self._glow.covariance[np.tril_indices(len(self._profiles))]
        fields = [weight, mean, covariance, pull, *self._responses(offset)]
        shape = (len(self._rows), len(_RESIDUALS), -1)
        return np.concatenate([a.reshape(shape) for a in fields], axis=2, dtype=np.float32)

    def _neighbours_given(
        self, noise: float, log_flux: Array, log_density: Array, offset: Array
    ) -> tuple[Array, ...]:
        """Eq. M12 for each row, column and group of neighbours, and the mixture that they make."""
        likelihood, groups = self._likelihood, self._neighbours
        allowed = (groups.allowed(log_flux) * self._crowding)[:, None]
        total = likelihood.conditions.confusion.total_noise(np.array(noise))
        # The likelihood has no neighbour above its cut, so none such can have made the reading.
        most = 60.0 * (groups.flux <= likelihood.neighbour_cut(log_flux[:, None, None], total))
        centre, width = likelihood.frame(log_flux[:, None, None], np.array(noise))
        kind = np.float32 if (np.abs(centre) < _SINGLE_PRECISION_HOLDS * width).all() else float
        allowed, most, centre, width, log_density = (
            values.astype(kind) for values in (allowed, most, centre, width, log_density)
        )
        height = centre + width * _RESIDUALS[:, None].astype(kind)
        first = len(_FINE) * np.arange(len(log_flux), dtype=kind)[:, None, None]

        def log_likelihood(reading: Array) -> Array:
            position = (reading - centre) / (width * _FINE_STEP) - float(_FINE[0] / _FINE_STEP)
            return lookup(log_density.ravel(), position.clip(0, len(_FINE) - 1) + first)

        def factor(without: Array, log_gain: Array | float) -> Array:
            log_factor = log_likelihood(without) - log_likelihood(height) + log_gain
            return allowed * np.exp(np.minimum(log_factor.clip(-70, np.inf), most))

        removed = likelihood.without_neighbour(height, width, groups.flux, groups.distance)
        mixture = groups.mixture(factor(*removed))
        if likelihood.reads_peaks and self._at_source.any():
            # The source is no maximum, so G is 1 there, and it lies off the peak.
            about_peak = map(groups.moved, factor(height - self._deflection, 0.0), offset)
            mixture = groups.matched(mixture, np.array(list(about_peak)), self._at_source)
        # Noise is curved like the beam, so it acts as faint sources at no distance do.
        step = _FINE_STEP * width * np.array([-1.0, 1.0])
        without, log_gain = likelihood.without_neighbour(height, width, step, np.zeros(2))
        return *mixture, np.diff(log_likelihood(without) + log_gain) / np.diff(step)

    def _responses(self, offset: Array) -> tuple[Array, Array]:
        """Eq. M15: each band's mean and rms response ``[row, column, part, band]``."""
        response = np.array([p.at(p.response, offset) for p in self._profiles])
        response[self._at_source] = 1.0
        member = np.repeat(np.diag(1 / self._parts), self._parts, axis=0)
        mean = response @ member
        scatter = np.sqrt((response - np.repeat(mean, self._parts, axis=-1)) ** 2 @ member)
        return np.moveaxis(mean, 0, -1), np.moveaxis(scatter, 0, -1)
