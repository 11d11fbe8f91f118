"""The table-in, table-out step: `Debooster` and `deboost`."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import fields
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import astropy.units as u
from astropy.modeling import Model
from astropy.table import QTable
from numpy.typing import ArrayLike

from astro_deboost import posterior as _labelled
from astro_deboost._support._options import options_of
from astro_deboost._support._threads import limited_to
from astro_deboost._support._types import NoiseLike, PhotometryLike, Seed, TableLike, UnitLike
from astro_deboost.instrument._band import Band, resolve_bands
from astro_deboost.instrument.beams._beam import BeamLike
from astro_deboost.io._meta import stored_lines
from astro_deboost.models._population import PriorLike
from astro_deboost.models._structure import LogNormalSizes
from astro_deboost.pipeline._options import Options
from astro_deboost.pipeline._record import explanation
from astro_deboost.pipeline._survey import Survey
from astro_deboost.simulation._likelihood import SimulatedLikelihood

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

__all__ = ["Debooster", "deboost"]


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def within_workers(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Hold a function, whose first argument is a `Debooster`, to that one's ``workers``."""

    @wraps(function)
    def limited(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        debooster = arguments[0] if arguments else keywords.get("debooster")
        workers = survey_of(debooster).options.workers if isinstance(debooster, Debooster) else None
        with limited_to(workers):
            return function(*arguments, **keywords)

    return limited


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
        "auto" is "peak" for a real beam, and for pixels "exact" in one band and "gaussian" in
        several. It is "simulated" for one band whose ``photometry`` searched an unfiltered map.
        Except in "gaussian", every band's confusion is skewed.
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
    clustering : `PowerLawClustering` or `~astropy.modeling.Model`, optional
        The sources' w(theta): any model from an angle to a number. It holds for the faint ones
        that make the background too. The default is none.
    sizes : `LogNormalSizes`, optional
        The sources' sizes. With them, the counts and the results are of total flux, and the
        table's flux is still the peak. The default is points.
    prior_uncertainty : bool
        Whether to average every posterior over the counts' own ``cov_matrix``, as `fit_counts`
        gives it. It costs up to ten times as much.
    workers : int, optional
        The most threads to use, which changes no result. The default is the cores that this
        process or its batch job was given, up to eight.

    References
    ----------
    Crawford et al. 2010, ApJ 718, 513.
    """

    def __init__(
        self,
        bands: Band | Sequence[Band],
        prior: PriorLike,
        *,
        likelihood: str | SimulatedLikelihood = "auto",
        detection_band: str = "best",
        noise_correlation: ArrayLike | None = None,
        calibration: ArrayLike | None = None,
        alpha_threshold: float = 1.5,
        percentiles: Sequence[float] = (16, 84),
        association_radius: u.Quantity | None = None,
        mean_subtracted: bool = True,
        clustering: "Model | None" = None,
        sizes: "LogNormalSizes | None" = None,
        prior_uncertainty: bool = False,
        workers: int | None = None,
    ) -> None:
        self._survey = Survey(resolve_bands(bands), prior, locals())
        self._bands = tuple(bands) if isinstance(bands, Sequence) else (bands,)

    @property
    def bands(self) -> tuple[Band, ...]:
        """The bands, in the order given."""
        return self._bands

    @property
    def prior(self) -> PriorLike:
        """A copy of the prior."""
        return copy.deepcopy(self._survey.prior)

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A Debooster is immutable: make another to change {name}.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        survey = self._survey
        kinds = {survey.options.likelihood_name(b.beam, len(survey.bands)) for b in survey.bands}
        prior = " + ".join(survey.sky.populations) or type(survey.prior).__name__
        bands = ", ".join(survey.labels.bands)
        return f"<Debooster bands: {bands}; prior: {prior}; likelihood: {', '.join(sorted(kinds))}>"

    @within_workers
    def __call__(
        self,
        sources: TableLike,
        *,
        overwrite: bool = False,
        client: "Client | None" = None,
        progress: bool = True,
    ) -> QTable:
        """Deboost a table.

        Parameters
        ----------
        sources : table-like, `~astropy.units.Quantity`, path or None
            The detections: a table from photutils or any other, or just their fluxes.
        overwrite : bool
            Whether to replace the columns of an earlier run.
        client : `distributed.Client`, optional
            Where to do the work. The default is this machine's cores.
        progress : bool
            Whether to report to standard error, once the work has proved long.

        Returns
        -------
        `~astropy.table.QTable`
            A copy of the table, with the same rows in the same order and the new columns.

        Warns
        -----
        DeboostWarning
            Once for all the flagged rows, and if the prior is absurd for these data.
        """
        return self._survey.deboost(sources, overwrite, client, progress)

    @within_workers
    def explain(self, sources: TableLike) -> str:
        """Say how a table would be read, without deboosting it.

        Parameters
        ----------
        sources : table-like

        Returns
        -------
        str
            A sentence a line: which column and unit is taken as what, on what evidence, every
            factor that is applied, and any doubt. A result keeps them in ``meta["DBNOTE1"]``, ...
        """
        measured = self._survey.read(sources).measured
        of_maps = stored_lines("DBMAP", measured.table.meta)
        return "\n".join(of_maps + explanation(measured, self._survey.options))

    @within_workers
    def posterior(
        self,
        sources: TableLike,
        flux_grid: u.Quantity | None = None,
        alpha_grid: ArrayLike | None = None,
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
        return _labelled.cube(self._survey.job(sources), flux_grid, alpha_grid, chunks)

    @within_workers
    def flux_posterior(
        self,
        sources: TableLike,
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
        names = list(self._survey.labels.bands[:2] if bands is None else bands)
        if len(set(names)) != 2 or len(names) != 2:
            raise ValueError(
                f"A joint density needs two different bands, not {names}: see posterior."
            )
        pair = self._survey.band_number(names[0]), self._survey.band_number(names[1])
        return _labelled.flux_pair(self._survey.job(sources), pair, flux_grid, chunks)

    @within_workers
    def sample(self, sources: TableLike, size: int, rng: Seed = None) -> "xr.Dataset":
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
        return _labelled.draws(self._survey.job(sources), size, rng)


def survey_of(debooster: Debooster) -> Survey:
    if not isinstance(debooster, Debooster):
        raise TypeError(f"debooster must be a Debooster, not {type(debooster).__name__}.")
    return debooster._survey


def deboost(
    sources: TableLike,
    counts: PriorLike,
    *,
    beam: BeamLike,
    noise: "NoiseLike | None" = None,
    flux: str | None = None,
    noise_kind: str | None = None,
    spectral: u.Quantity | None = None,
    pixel_scale: u.Quantity | None = None,
    flux_unit: UnitLike | None = None,
    temperature: str | None = None,
    aperture_radius: u.Quantity | float | None = None,
    flux_kind: str | None = None,
    integrated_flux: str | None = None,
    photometry: "PhotometryLike | None" = None,
    background: str | None = None,
    epoch: Hashable = None,
    likelihood: str | SimulatedLikelihood = "auto",
    detection_band: str = "best",
    noise_correlation: ArrayLike | None = None,
    calibration: ArrayLike | None = None,
    alpha_threshold: float = 1.5,
    percentiles: Sequence[float] = (16, 84),
    association_radius: u.Quantity | None = None,
    mean_subtracted: bool = True,
    clustering: "Model | None" = None,
    sizes: "LogNormalSizes | None" = None,
    prior_uncertainty: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    progress: bool = True,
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
    flux_kind, photometry, background
        What the column holds, what made it, and what was taken from the map: see `Band`.
    integrated_flux, spectral, pixel_scale, flux_unit, temperature, aperture_radius, epoch
        As in `Band`.
    likelihood, percentiles, association_radius, mean_subtracted, calibration, clustering, sizes
        As in `Debooster`.
    prior_uncertainty : bool
        Whether to average over the counts' own covariance.
    workers : int, optional
        The most threads to use.
    detection_band, noise_correlation, alpha_threshold
        Likewise, though they change nothing in one band.
    overwrite, client, progress
        As in the call of a `Debooster`.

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
    <Quantity [ 4.3, 18.7] mJy>
    """
    given = dict(locals())
    keywords = [item.name for item in fields(Band) if item.init and item.kw_only]
    band = Band("flux", spectral, **{name: given[name] for name in keywords if name in given})
    debooster = Debooster(band, counts, **{name: given[name] for name in options_of(Options)})
    return debooster(sources, overwrite=overwrite, client=client, progress=progress)
