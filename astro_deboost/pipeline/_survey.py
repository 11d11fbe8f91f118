"""A Debooster, resolved: it reads tables, keeps what it has tabulated, and shares out the work."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._cache import Cache
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._memory import require_memory
from astro_deboost._support._parallel import batches, run_on_rows, with_progress
from astro_deboost._support._types import TableLike
from astro_deboost.catalog._measurements import Measurements, read_measurements
from astro_deboost.catalog._results import Labels, attach, count_flags, refuse_earlier_results
from astro_deboost.inference.results._summary import Summariser, Summary, input_flags, rows_at_once
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.io._storable import make_writable
from astro_deboost.models._population import PriorLike

from ._job import Job
from ._model import build_model, sky_of
from ._options import Options
from ._prior_check import doubtful_places, implausible_prior
from ._record import describe_setup
from ._simulations import Simulations
from ._uncertain_prior import UncertainPrior, noise_spans

if TYPE_CHECKING:
    from distributed import Client

_ONE_BAND_BYTES, _BANDS_BYTES, _BYTES_A_ROW = 35e6, 250e6, 350  # one thread's peak, as measured


class Survey:
    """``options`` holds the keyword arguments of a `Debooster`, by name."""

    def __init__(
        self, bands: Sequence[ResolvedBand], prior: PriorLike, options: Mapping[str, object]
    ) -> None:
        names = [band.name for band in bands]
        self.options = Options.checked(bands, options)
        self.sky = sky_of(prior, bands, self.options)
        self.prior = copy.deepcopy(prior)
        is_uncertain = self.options.prior_uncertainty
        self._uncertain = UncertainPrior(self.prior, bands) if is_uncertain else None
        self.bands = [_in_survey(band, self.options) for band in bands]
        self.searched = _searched(bands, self.sky.has_own_counts, self.options.detection_band)
        indices = self.sky.levers.shape[1]
        pairs = [f"{a}_{b}" for a, b in pairwise(names)] if indices > 1 else ["_".join(names)]
        levels = self.options.percentiles, self.options.alpha_threshold
        self.labels = Labels(names, pairs[:indices], self.sky.populations, *levels)
        self._summarisers: Cache[object, Summariser] = Cache()
        self._simulations = Simulations(self.bands, self.prior, self.options)

    def __reduce__(self) -> tuple[object, ...]:
        return Survey, (self.bands, self.prior, self.options.keywords())

    def replace(self, *, prior: "PriorLike | None" = None, **options: object) -> "Survey":
        prior = self.prior if prior is None else prior
        return Survey(self.bands, prior, self.options.keywords(**options))

    def band_number(self, name: str | None) -> int:
        """A band's place in the list. None is the detection band if it is fixed, or the first."""
        names = list(self.labels.bands)
        if name is None:
            name = self.options.detection_band
            return names.index(name) if name in names else 0
        if name not in names:
            raise ValueError(f"There is no band {name!r}. The bands are {names}.")
        return names.index(name)

    def deboost(
        self, sources: TableLike, overwrite: bool, client: "Client | None", progress: bool = False
    ) -> QTable:
        job = self.read(sources)
        measured = job.measured
        if not overwrite:
            empty = self.summariser(measured.bands, measured.noise).nothing()
            refuse_earlier_results(measured.table, list(self.labels.columns(empty, measured.units)))
        summary = self.summarise(measured, client, progress)
        summary.flags[:] |= measured.flags
        self._warn(job, summary.flags)
        attach(measured.table, self.labels.columns(summary, measured.units), job.record)
        make_writable(measured.table)
        return measured.table

    def read(self, sources: TableLike) -> Job:
        measured = read_measurements(sources, self.bands)
        model = self.summariser(measured.bands, measured.noise).model
        self._simulations.explain(measured)
        options = self.options_for(measured.bands, measured.noise)
        record = describe_setup(measured, self.prior, options, self._uncertain)
        return Job(model, measured, self.labels, record)

    def job(self, sources: TableLike) -> Job:
        """`read`, with the warnings that need no posterior."""
        job = self.read(sources)
        measured = job.measured
        self._warn(
            job, measured.flags | input_flags(job.model, measured.with_totals, measured.noise)
        )
        return job

    def summariser(self, bands: Sequence[ResolvedBand], noise: Array) -> Summariser:
        """The solver for measurements with these bands and this noise."""
        options = self.options_for(bands, noise)
        spans = noise_spans(noise) if self._uncertain else ()

        def build(_: object) -> Summariser:
            levels = np.array([50.0, *options.percentiles]) / 100
            model = build_model(bands, self.sky, options)
            if self._uncertain:
                model = self._uncertain.averaged(model, bands, options, spans)
            return Summariser(model, levels, options.alpha_threshold)

        # A table settles only these of a band.
        key = (
            options.likelihood,
            spans,
            *((band.beam.is_filtered, band.beam.map_pixel, band.noise_is_total) for band in bands),
            *((band.reduction, band.unfiltered and band.pixel) for band in bands),
        )
        return self._summarisers.get(key, build)

    def summarise(
        self, measured: Measurements, client: "Client | None" = None, progress: bool = False
    ) -> Summary:
        summariser = self.summariser(measured.bands, measured.noise)
        rows, empty = len(measured.flux), vars(summariser.nothing())
        step = rows_at_once(summariser.model, 0 if client else rows)
        work = _BANDS_BYTES if summariser.model.variables else _ONE_BAND_BYTES
        work += _BYTES_A_ROW * min(rows, step)
        require_memory(
            rows * sum(a.itemsize * math.prod(a.shape[1:]) for a in empty.values()) + work,
            f"the results for {rows:,} rows",
            "deboost a part of the table at a time",
        )
        # Column-major, so that each column of the table is contiguous.
        whole = {
            name: np.empty((rows, *values.shape[1:]), values.dtype, order="F")
            for name, values in empty.items()
        }
        arrays = measured.with_totals, measured.noise
        parts = run_on_rows(summariser, arrays, step, client, piece_bytes=work)
        label, total = f"Deboosting {rows:,} sources, part", len(batches(rows, step))
        for part, found in with_progress(parts, total, label, progress and total > 1):
            for name, values in vars(found).items():
                whole[name][part] = values
        return Summary(**whole)

    def options_for(self, bands: Sequence[ResolvedBand], noise: Array) -> Options:
        """The options, with any simulated likelihood made for these bands and this noise."""
        return self._simulations.options_for(bands, noise)

    def one_band_options(self, measured: Measurements, band: int) -> Options:
        """The options for one of the bands on its own, with the same likelihood."""
        options = self.options_for(measured.bands, measured.noise)
        if options.likelihood == "auto":
            name = options.likelihood_name(measured.bands[band].beam, len(self.bands))
            options = replace(options, likelihood=name)
        return replace(options, noise_correlation=None, calibration=None)

    def _warn(self, job: Job, flags: Array) -> None:
        prior = implausible_prior(job.model, self.sky, job.measured)
        bands = job.measured.bands
        peaked = [bands[b] for b in self.searched if job.model.bands[b].likelihood.reads_peaks]
        places = doubtful_places(bands, peaked)
        for message in (*job.measured.doubts, count_flags(flags), prior, places):
            if message:
                warn_the_caller(message)


def _in_survey(band: ResolvedBand, options: Options) -> ResolvedBand:
    sizes = options.structure.sizes
    if sizes is not None:
        band.beam.broadening(sizes)  # which refuses a pixel
    elif band.integrated_flux is not None:
        raise ValueError(
            "integrated_flux needs sizes, which say how large a source is likely to be. Give them, "
            "such as sizes=LogNormalSizes(1 * u.arcsec, 0.7), or --sizes on the command line."
        )
    return replace(band, mean_subtracted=options.mean_subtracted, has_sizes=sizes is not None)


def _searched(bands: Sequence[ResolvedBand], has_counts: Sequence[bool], named: str) -> list[int]:
    """The bands in which sources can have been detected."""
    asked = [b for b, band in enumerate(bands) if band.name == named] or range(len(bands))
    counted = [b for b in asked if has_counts[b]]
    if not counted:
        raise ValueError(f"The prior has no counts for the detection band {named!r}.")
    if all(bands[b].at_source for b in counted):
        raise ValueError(
            f"No source can have been detected in {[bands[b].name for b in counted]}, given "
            "measured_at='source'. The band in which they were found must be without it, have "
            "counts, and be the detection_band if one is named."
        )
    return [b for b in counted if not bands[b].at_source]
