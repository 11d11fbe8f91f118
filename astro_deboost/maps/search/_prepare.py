"""Makes a map ready to be searched: filtered where that helps, with a known level and noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._reduction import Reduction, Restorer
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.maps._sky_map import ResolvedMap
from astro_deboost.maps.filters._apply import apply_filter
from astro_deboost.maps.filters._design import Filter
from astro_deboost.maps.filters._matched_filter import check_beam, usable_flux
from astro_deboost.maps.filters._noise_power import NoisePowerLike, noise_spectrum
from astro_deboost.maps.filters._source_fit import clipped_rms
from astro_deboost.maps.filters._spectrum import MeasuredSpectrum, NoiseSpectrum, fill_gaps

from ._levels import extended_emission, local_level, local_rms, pixel_noise

# The least part of the variance that is in the pixels' own noise, for a filter to be of use; and
# the same for a map whose header says that its noise is smooth.
_ROUGH, _PLAINLY_ROUGH = 0.01, 0.3
_AS_PREDICTED = 0.03
_FAR_FROM_PREDICTED = 1.3
_CLIPPED = 0.985  # the part of a Gaussian's rms that is left after clipping at three sigma


@dataclass(frozen=True, eq=False)
class Prepared:
    """In mJy. ``noise`` is as a band of its kind and background means it; NaN if not searched."""

    sky: ResolvedMap
    response: ResolvedBeam
    flux: Array  # with its gaps filled
    noise: Array
    noise_kind: str
    background: str
    total: Array  # the total noise, wherever there are data
    extended: Array
    notes: list[str]

    @property
    def fwhm(self) -> float:
        """That of the response, in pixels."""
        assert self.sky.grid.pixel
        return self.response.fwhm / self.sky.grid.pixel

    @property
    def area(self) -> float:
        return float(np.nansum(np.isfinite(self.noise) * self.sky.grid.pixel_areas()))


@dataclass(frozen=True)
class _Filtered:
    flux: Array
    depth: Array  # the instrumental noise, or something in proportion to it
    is_absolute: bool
    response: ResolvedBeam


def prepare(
    sky: ResolvedMap, counts: CountsTable | None, noise_power: NoisePowerLike | None, progress: bool
) -> Prepared:
    if sky.beam is None:
        raise ValueError(
            f"The map {sky.name!r} does not state its beam. Give it to read_map as beam (--beam on "
            "the command line): a FWHM, or an image of the beam."
        )
    sky.grid.jacobian(*sky.grid.centre)  # which asks for a pixel scale if there is none
    assert sky.grid.pixel
    check_beam(sky.beam, sky.grid.pixel, sky.flux.shape)
    data, notes = usable_flux(sky), list(sky.notes)
    is_levelled = sky.background in ("mean", "none")
    if not is_levelled:
        data -= np.nanmedian(data)
    depth = next(each for each in (sky.error, sky.depth, np.ones(data.shape)) if each is not None)
    spread = clipped_rms((data / depth)[np.isfinite(data)])
    if not spread > 0 and sky.error is None:
        raise ValueError(f"The map {sky.name!r} shows no noise to measure. Give its noise.")
    extended = extended_emission(data, depth * (spread or 1), sky.beam.fwhm / sky.grid.pixel)
    if extended.any():
        notes.append(
            f"Extended emission covers {extended[np.isfinite(data)].mean():.1%} of the map. It is "
            "left out of the noise, and peaks on it are flagged."
        )

    measured = noise_spectrum(sky, np.where(extended, np.nan, data), noise_power)
    if _is_rough(sky, measured):
        filtered = _filter(sky, data, measured, counts, notes, progress)
    else:
        notes.append("Its noise is as smooth as its beam, so it is not filtered.")
        filtered = _Filtered(data, depth, sky.error is not None, sky.beam)

    fwhm = filtered.response.fwhm / sky.grid.pixel
    searched = _away_from_edges(data, fwhm) & np.isfinite(filtered.flux / filtered.depth)
    if (searched & ~extended).sum() < 8 * fwhm**2:
        raise ValueError(f"The map {sky.name!r} is only a few beams across: too small to search.")
    noise = _Noise(filtered, counts, searched & ~extended, fwhm**2 * 0.6)
    flux = filtered.flux if is_levelled else filtered.flux - noise.level()
    notes.append(
        f"Its background is taken to be {sky.background!r}, as was given."
        if is_levelled
        else "A sigma-clipped level is measured and subtracted."
    )
    stated, kind, total = noise.measure(flux, is_levelled, sky.name, notes)
    notes.append(f"The median total noise is {np.median(total[searched]):.4g} mJy.")
    return Prepared(
        sky,
        replace(filtered.response, map_pixel=None, noise_kind=None, is_interpolated=True),
        fill_gaps(flux),
        np.where(searched, stated, np.nan),
        kind,
        sky.background or "" if is_levelled else "clipped",
        total,
        extended,
        notes,
    )


def _is_rough(sky: ResolvedMap, measured: MeasuredSpectrum | None) -> bool:
    assert sky.beam is not None
    is_said_smooth = sky.is_interferometric or sky.is_filtered or "matched" in sky.beam.history
    if measured is None or np.isnan(measured.rough_share):
        return not is_said_smooth
    return measured.rough_share > (_PLAINLY_ROUGH if is_said_smooth else _ROUGH)


def _filter(
    sky: ResolvedMap,
    data: Array,
    measured: MeasuredSpectrum | None,
    counts: CountsTable | None,
    notes: list[str],
    progress: bool,
) -> _Filtered:
    assert sky.beam is not None
    assert sky.grid.pixel
    rms = sky.error
    if rms is None:
        depth = 1.0 if sky.depth is None else sky.depth
        rms = depth * pixel_noise(data / depth)
        notes.append("The pixels' noise is measured from the differences between neighbours.")
    white = float(np.median((rms**2 * sky.grid.pixel_areas())[np.isfinite(data)]))
    spectrum = NoiseSpectrum(sky.beam, white) if measured is None else measured.noise
    matrix = sky.grid.jacobian(*sky.grid.centre)
    chosen = Filter.best(spectrum, counts, matrix)
    flux, depth = apply_filter(data, rms, chosen, sky.grid.jacobian, progress=progress)
    if not spectrum.is_white:  # Neighbouring pixels share their noise, so it averages down less.
        depth *= np.sqrt(np.median(spectrum(np.array([0.3 / sky.beam.fwhm]), np.zeros(1))) / white)
    response = chosen.response
    what = response.history[-1] if not chosen.is_plain else "for white noise"
    notes.append(f"It is filtered {what}, which gives a response of {response.fwhm:.4g} arcsec.")
    return _Filtered(flux, np.hypot(depth, chosen.red_rms(matrix)), spectrum.is_white, response)


def _away_from_edges(data: Array, fwhm: float) -> Array:
    """All but a border of one FWHM round the map and its gaps. A few lone pixels are no gap."""
    from scipy.ndimage import maximum_filter, minimum_filter

    side = max(int(fwhm / 2), 2)
    gaps = maximum_filter(minimum_filter(np.isnan(data), side), side + 1 + side % 2)
    return ~maximum_filter(gaps, 2 * int(np.ceil(fwhm)) + 1, mode="constant", cval=True)


class _Noise:
    """Compares the filtered map's rms with what its errors and the counts predict."""

    def __init__(
        self, filtered: _Filtered, counts: CountsTable | None, plain: Array, cell: float
    ) -> None:
        self._filtered, self._plain, self._cell = filtered, plain, cell
        depth, response = filtered.depth, filtered.response
        self._restorer, self._expected = None, _CLIPPED * depth
        if counts is not None:
            confusion, both = (
                Confusion(counts, response.response),
                Reduction(Statistic(), Statistic()),
            )
            self._restorer = Restorer(both, confusion, response.response, response.fwhm)
        if not filtered.is_absolute:
            self._expected = depth * clipped_rms((filtered.flux / depth)[plain])
        elif self._restorer is not None:
            self._expected = _on_a_lattice(self._restorer.stated_noise, depth, plain)
        else:  # Confusion, which the errors leave out, is the same everywhere.
            ratio = clipped_rms((filtered.flux / depth)[plain])
            if ratio > 1 + 2 * _AS_PREDICTED:
                excess = (ratio**2 - 1) * np.median(depth[plain]) ** 2
                self._expected = _CLIPPED * np.sqrt(depth**2 + excess)
                self._filtered = replace(filtered, is_absolute=False)

    def _flattened(self, flux: Array) -> Array:
        return np.where(self._plain, flux / self._expected, np.nan)

    def level(self) -> Array:
        return self._expected * local_level(self._flattened(self._filtered.flux), self._cell)

    def measure(
        self, flux: Array, is_levelled: bool, name: str, notes: list[str]
    ) -> tuple[Array, str, Array]:
        """The noise for the band, its kind, and the total noise."""
        flat, filtered, restorer = self._flattened(flux), self._filtered, self._restorer
        ratio = local_rms(flat, self._cell)
        chance = 2 / np.sqrt(self._plain.sum() / self._cell)
        if filtered.is_absolute and not ratio.ndim and abs(ratio - 1) < _AS_PREDICTED + chance:
            notes.append(f"Its rms is {ratio:.3f} of what the errors predict, so they are used.")
            total = (
                filtered.depth
                if restorer is None
                else restorer.confusion.total_noise(filtered.depth)
            )
            return filtered.depth, "instrumental", total

        typical, rms = float(np.median(ratio)), self._expected * ratio
        notes.append(
            f"Its noise is measured, {'in boxes' if ratio.ndim else 'over the whole map'}."
        )
        if filtered.is_absolute and restorer and abs(np.log(typical)) > np.log(_FAR_FROM_PREDICTED):
            warn_the_caller(
                f"The rms of the map {name!r} is {typical:.2f} times what its errors and the "
                "counts predict. The measured one is used, but check the counts, beam and noise."
            )
        if restorer is None:
            total = rms * clipped_rms((flat / ratio)[self._plain])
        else:
            total = _on_a_lattice(lambda each: restorer.noise_levels(each)[1], rms, self._plain)
        return total if is_levelled else rms, "total", total


def _on_a_lattice(function: Callable[[Array], Array], noise: Array, usual: Array) -> Array:
    """A slow function that is nearly in proportion to the noise, from a few of its values."""
    low, high = np.percentile(noise[usual], [0.1, 99])
    nodes = np.geomspace(low, max(high, 1.01 * low), 2 + int(4 * np.log(high / low)))
    return noise * np.exp(np.interp(np.log(noise), np.log(nodes), np.log(function(nodes) / nodes)))
