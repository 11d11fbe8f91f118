"""The table-in, table-out step: `Debooster` and `deboost`."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.table import QTable

from astro_deboost import posterior as _labelled
from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost.catalog._measurements import Measurements, read_measurements
from astro_deboost.inference.results._summary import Summariser, input_flags
from astro_deboost.instrument._band import Band
from astro_deboost.instrument._covariances import checked_bands
from astro_deboost.io._storable import make_writable
from astro_deboost.models._resolve import build_sky
from astro_deboost.pipeline._options import Options
from astro_deboost.pipeline._record import describe_setup, implausible_prior
from astro_deboost.pipeline._survey import Engine
from astro_deboost.simulation._likelihood import SimulatedLikelihood

from .catalog import _results

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["Debooster", "deboost"]

_BAND_OPTIONS = ("pixel_scale", "flux_unit", "temperature", "aperture_radius")


class Debooster:
    """The posterior of the brightest source behind each detection, in one band or several.

    It is immutable and picklable, and keeps what it has tabulated: make one, and call it on
    every table of the survey.

    Parameters
    ----------
    bands : `Band` or sequence of `Band`
    prior : counts model, `DetectionBandPrior` or list of `Population`
        A counts model serves for one band. The prior is copied.
    likelihood : {"auto", "gaussian", "exact", "peak", "simulated"} or `SimulatedLikelihood`
        That of the detection band; the other bands are Gaussian. "auto" is "peak" for a real
        beam, and for pixels "exact" in one band and "gaussian" in several.
    detection_band : str
        A band's name, or "best" for each source's band of highest S/N.
    noise_correlation : array-like, optional
        The correlation matrix, between bands, of the noise as the bands give it.
    calibration : array-like, optional
        The fractional covariance between bands. It is multiplied by the measured fluxes.
    alpha_threshold : float
        The spectral index that divides synchrotron from dust.
    percentiles : sequence of float
        Reported beside the median.
    association_radius : `~astropy.units.Quantity` ['angle'], optional
        How near a peak its source must lie. The default is the response's FWHM over sqrt(2).
    mean_subtracted : bool
        Whether the map's mean is zero, as it is for any differential instrument.

    References
    ----------
    Crawford et al. 2010, ApJ 718, 513.
    """

    def __init__(
        self,
        bands: Band | Sequence[Band],
        prior: Any,
        *,
        likelihood: str | SimulatedLikelihood = "auto",
        detection_band: str = "best",
        noise_correlation: Any = None,
        calibration: Any = None,
        alpha_threshold: float = 1.5,
        percentiles: Sequence[float] = (16, 84),
        association_radius: u.Quantity | None = None,
        mean_subtracted: bool = True,
    ) -> None:
        self._bands = checked_bands(bands)
        names = [band.name for band in self._bands]
        self._sky = build_sky(prior, names, [band._frequency for band in self._bands])
        self._prior = copy.deepcopy(prior)
        self._options = Options.checked(
            self._bands,
            likelihood=likelihood,
            detection_band=detection_band,
            noise_correlation=noise_correlation,
            calibration=calibration,
            alpha_threshold=alpha_threshold,
            percentiles=percentiles,
            association_radius=association_radius,
            mean_subtracted=mean_subtracted,
        )
        if detection_band in names and not self._sky.has_own_counts[names.index(detection_band)]:
            raise ValueError(f"The prior has no counts for the detection band {detection_band!r}.")
        self._engine = Engine(self._bands, self._prior, self._sky, self._options)

    @property
    def bands(self) -> tuple[Band, ...]:
        """The bands, in the order given."""
        return self._bands

    @property
    def prior(self) -> Any:
        """A copy of the prior."""
        return copy.deepcopy(self._prior)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A Debooster is immutable: make another to change {name}.")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._bands, self._prior, vars(self._options))

    def __repr__(self) -> str:
        kinds = {self._options.likelihood_name(b.beam, len(self._bands)) for b in self._bands}
        prior = type(self._prior).__name__
        if self._sky.populations:
            prior = " + ".join(self._sky.populations)
        bands = ", ".join(self._labels.bands)
        return f"<Debooster bands: {bands}; prior: {prior}; likelihood: {', '.join(sorted(kinds))}>"

    def __call__(self, sources: Any, *, overwrite: bool = False, client: Any = None) -> QTable:
        """Deboost a table.

        Parameters
        ----------
        sources : table-like, `~astropy.units.Quantity`, path or None
            The detections: a table from photutils or any other, or just their fluxes.
        overwrite : bool
            Whether to replace the columns of an earlier run.
        client : `distributed.Client`, optional
            Where to do the work. The default is this machine's cores.

        Returns
        -------
        `~astropy.table.QTable`
            A copy of the table, with the same rows in the same order and the new columns.

        Warns
        -----
        DeboostWarning
            Once for all the flagged rows, and if the prior is absurd for these data.
        """
        measured = read_measurements(sources, self._bands)
        if not overwrite:
            empty = self._summariser(measured).nothing()
            names = list(self._labels.columns(empty, measured.units))
            _results.refuse_earlier_results(measured.table, names)
        summary = self._engine.summarise(measured, client)
        summary.flags[:] |= measured.flags
        self._warn(measured, summary.flags)
        columns = self._labels.columns(summary, measured.units)
        meta = describe_setup(self._bands, measured, self._prior, self._options, list(columns))
        _results.attach(measured.table, columns, meta)
        make_writable(measured.table)
        return measured.table

    def posterior(
        self,
        sources: Any,
        flux_grid: u.Quantity | None = None,
        alpha_grid: Any = None,
        *,
        chunks: int | str | None = None,
    ) -> "xr.DataArray":
        """The posterior density of each band's S_max and the spectral index.

        Values are averages over cells whose edges lie midway between the nodes, so ``integrate``
        gives 1 on any grid that covers the posterior. A row with no result is NaN.

        Parameters
        ----------
        sources : table-like
        flux_grid : `~astropy.units.Quantity`, optional
            Rising fluxes. The default follows these sources' posteriors, starting at zero.
        alpha_grid : array-like, optional
            Rising indices, likewise.
        chunks : int or "auto", optional
            The sources in each chunk of a lazy Dask array. The default is to compute at once.

        Returns
        -------
        `xarray.DataArray`
            With dims ``(source, band, S_max, alpha)``, less ``alpha`` for one band. With an index
            for each pair of bands, the coordinate ``alpha_pair`` names each band's pair.
        """
        return _labelled.cube(self._job(sources), flux_grid, alpha_grid, chunks)

    def flux_posterior(
        self,
        sources: Any,
        flux_grid: u.Quantity | Sequence[u.Quantity] | None = None,
        *,
        bands: Sequence[str] | None = None,
        chunks: int | str | None = None,
    ) -> "xr.DataArray":
        """The joint posterior density of two bands' fluxes, as cell averages.

        Parameters
        ----------
        sources : table-like
        flux_grid : `~astropy.units.Quantity` or a pair of them, optional
            Rising fluxes, for both bands or for each.
        bands : pair of str, optional
            The default is the first two.
        chunks : int or "auto", optional
            As in `posterior`.

        Returns
        -------
        `xarray.DataArray`
            With dims ``(source, S_max_<first band>, S_max_<second band>)``.
        """
        names = list(self._labels.bands[:2] if bands is None else bands)
        if len(set(names)) != 2 or len(names) != 2:
            raise ValueError(
                f"A joint density needs two different bands, not {names}: see posterior."
            )
        pair = self._band_number(names[0]), self._band_number(names[1])
        return _labelled.flux_pair(self._job(sources), pair, flux_grid, chunks)

    def sample(self, sources: Any, size: int, rng: Any = None) -> "xr.Dataset":
        """Joint draws from each source's posterior.

        Parameters
        ----------
        sources : table-like
        size : int
            The draws for each source.
        rng : int or `numpy.random.Generator`, optional

        Returns
        -------
        `xarray.Dataset`
            ``S_max (source, band, draw)``; with several bands ``alpha (source, draw)``, or
            ``(source, pair, draw)``; with a mixture prior ``population (source, draw)``.
        """
        return _labelled.draws(self._job(sources), size, rng)

    @cached_property
    def _labels(self) -> _results.Labels:
        names, indices = [band.name for band in self._bands], self._sky.levers.shape[1]
        pairs = [f"{a}_{b}" for a, b in pairwise(names)] if indices > 1 else ["_".join(names)]
        options = self._options
        return _results.Labels(
            names,
            pairs[:indices],
            self._sky.populations,
            options.percentiles,
            options.alpha_threshold,
        )

    def _band_number(self, name: str | None) -> int:
        """A band's place in the list. None is the detection band if it is fixed, or the first."""
        names = list(self._labels.bands)
        if name is None:
            name = self._options.detection_band
            return names.index(name) if name in names else 0
        if name not in names:
            raise ValueError(f"There is no band {name!r}. The bands are {names}.")
        return names.index(name)

    def _replace(self, *, prior: Any = None, **options: Any) -> "Debooster":
        prior = self._prior if prior is None else prior
        return Debooster(self._bands, prior, **vars(self._options) | options)

    def _summariser(self, measured: Measurements) -> Summariser:
        return self._engine.summariser(measured.beams, measured.noise)

    def _job(self, sources: Any) -> "_labelled.Job":
        measured = read_measurements(sources, self._bands)
        model = self._summariser(measured).model
        self._warn(measured, measured.flags | input_flags(model, measured.flux, measured.noise))
        meta = describe_setup(self._bands, measured, self._prior, self._options, [])
        return _labelled.Job(model, measured, self._labels, meta)

    def _warn(self, measured: Measurements, flags: Array) -> None:
        model = self._summariser(measured).model
        for message in (
            _results.count_flags(flags),
            implausible_prior(model, self._sky, measured, self._bands),
        ):
            if message:
                warn_the_caller(message)


def deboost(
    sources: Any,
    counts: Any,
    *,
    beam: Any,
    noise: Any = None,
    flux: str | None = None,
    noise_kind: str | None = None,
    **options: Any,
) -> QTable:
    """Deboost a table in one band: a one-band `Debooster`, called once.

    Parameters
    ----------
    sources : table-like, `~astropy.units.Quantity`, path or None
        The detections: a table from photutils or any other, or just their fluxes.
    counts : counts model
        dN/dS in this band.
    beam : `Beam` or beam-like
        The response to a point source in the map that was measured, filtering included.
    noise : str, `~astropy.units.Quantity` or map, optional
        A column's name, one value, one value a row, or a map.
    flux : str, optional
        The name of the flux column. It is found unaided in tables from photutils.
    noise_kind : {"instrumental", "total"}, optional
        The default is instrumental, unless `matched_filter` made the beam and found otherwise.
    **options
        Any other argument of `Band` or `Debooster`, or of the call.

    Returns
    -------
    `~astropy.table.QTable`
        A copy of the table, with the same rows in the same order and the new columns.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_deboost as adb
    >>> counts = adb.published_counts("geach2017")
    >>> table = adb.deboost([6.0, 20.0] * u.mJy, counts, beam=21 * u.arcsec, noise=1.2 * u.mJy)
    >>> table["flux_deboosted"].round(1)
    <Quantity [ 4.3, 18.6] mJy>
    """
    for_band = {name: options.pop(name) for name in _BAND_OPTIONS if name in options}
    for_call = {name: options.pop(name) for name in ("overwrite", "client") if name in options}
    spectral = options.pop("spectral", None)
    band = Band(
        "flux", spectral, beam=beam, flux=flux, noise=noise, noise_kind=noise_kind, **for_band
    )
    return Debooster(band, counts, **options)(sources, **for_call)


def _restore(bands: Sequence[Band], prior: Any, options: dict[str, Any]) -> Debooster:
    return Debooster(bands, prior, **options)
