"""Decides when a table needs a simulated likelihood, makes it once, and says what was done."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._cache import Cache
from astro_deboost.catalog._measurements import Measurements
from astro_deboost.catalog._notes import Notes
from astro_deboost.instrument._photometry import Search
from astro_deboost.instrument._resolved import Noise, ResolvedBand
from astro_deboost.models._population import PriorLike
from astro_deboost.simulation._trained import Trained

from ._options import Options

# The area simulated with a band's photometry, in squares of the FWHM and at most in pixels.
_BEAMS, _MOST_PIXELS = 2.5e6, 7e7
_SEED = 718_513  # not one that a user is likely to give to validate
_FILTER = "find the sources in the map from matched_filter"
_ACCEPT = "likelihood='peak' accepts it"


@dataclass(frozen=True, eq=False)
class Simulations:
    """``bands`` are as the user gave them. A failure is kept too, as its message."""

    bands: Sequence[ResolvedBand]
    prior: PriorLike
    options: Options
    _made: Cache[object, Trained | str] = field(default_factory=Cache)

    def options_for(self, settled: Sequence[ResolvedBand], noise: Array) -> Options:
        """The options, with a simulated likelihood for this table if it needs or asks for one."""
        made = self._for(settled, noise)
        if made is None:
            return self.options
        return replace(self.options, likelihood=made if isinstance(made, Trained) else "peak")

    def explain(self, measured: Measurements) -> None:
        """Add to the table's notes which likelihood its finder has led to."""
        made = self._for(measured.bands, measured.noise)
        for band, notes in zip(measured.bands, measured.notes, strict=True):
            if band.search is None:
                continue
            if isinstance(made, Trained):
                _say_what_was_simulated(band, band.search, notes)
            elif self.options.likelihood == "auto" and self.options.can_detect(band):
                _say_why_not(band, band.search, made, notes)

    def _for(self, settled: Sequence[ResolvedBand], noise: Array) -> Trained | str | None:
        """The likelihood, or why there is none, or None if none is wanted."""
        band, is_asked = settled[0], self.options.likelihood == "simulated"
        search = None if band.photometry is None else band.search
        is_needed = search is not None and search.follows_pixels and search.faint > 0
        if not (is_asked or (is_needed and self.options.likelihood == "auto" and not settled[1:])):
            return None
        usable = noise[np.isfinite(noise)]
        if not usable.size:
            return "no row has a usable noise"
        span = _noise_span(usable, search)
        # A table settles only these of the band that is simulated.
        given = replace(self.bands[0], search=search)
        if search is None:
            given = replace(given, photometry=None)
        else:
            given = replace(given, noise_kind=band.noise_kind, given_pixel=band.pixel)

        def make(_: object) -> Trained | str:
            try:
                return self._simulate(given, span)
            except Exception as error:  # The user's own code runs here.
                if is_asked or isinstance(error, MemoryError):
                    raise
                return str(error).rstrip(".")

        key = search and replace(search, is_white=search.is_white is not False)
        return self._made.get((span, key, given.noise_kind), make)

    def _simulate(self, band: ResolvedBand, span: tuple[float, float]) -> Trained:
        search, beams = band.search, None
        if search is not None and band.pixel:
            beams = min(_BEAMS, _MOST_PIXELS * (band.pixel / band.beam.fwhm) ** 2)
        return Trained.on_mock_maps(
            band,
            self.prior,
            None,
            noise=Noise.of(span * u.mJy),
            radius=self.options.given_radius,
            mean_subtracted=self.options.mean_subtracted,
            structure=self.options.structure,
            rng=0 if search is None else _SEED,
            beams=beams,
            white_noise=search is not None and search.is_white is not False,
        )


def _noise_span(noise: Array, search: Search | None) -> tuple[float, float]:
    """The range to simulate, in whole steps so that similar tables share one simulation."""
    if search is None:
        low, high = 2 * np.log2(np.percentile(noise, [1, 99]))
        return 2 ** (np.floor(low) / 2), 2 ** (np.ceil(high) / 2)
    # A finder's threshold is fixed, so the steps are fine. A failed fit's error is far too large.
    tail = 5 if search.has_own_error else 1
    low, middle, high = np.log(np.percentile(noise, [tail, 50, 100 - tail]))
    if high - low < 0.15:
        low = high = middle
    return np.exp(np.round(low / 0.02) * 0.02), np.exp(np.round(high / 0.02) * 0.02)


def _say_what_was_simulated(band: ResolvedBand, search: Search, notes: Notes) -> None:
    if band.photometry is None:
        return
    notes.say(f"The likelihood is simulated: {search.tool} is run on mock maps of these counts.")
    if search.is_white is None:
        notes.doubt(
            "The mock maps have white noise, but the table does not show whether the real one "
            "has. If its noise is correlated like the beam, as in an interferometer's image, give "
            "likelihood='peak'. SimulatedLikelihood.from_finder(band, counts, white_noise=...) "
            "settles it either way."
        )
    else:
        kind = "white" if search.is_white else "correlated like the beam"
        notes.say(f"Their noise is {kind}, as {search.evidence} shows.")


def _say_why_not(band: ResolvedBand, search: Search, failure: str | None, notes: Notes) -> None:
    if not search.follows_pixels:
        return
    if not search.faint:
        notes.say(f"Every row is too bright for the way that {search.tool} selects it to matter.")
        return
    if search.is_white is False:
        notes.say(f"The map's noise is correlated like the beam, as {search.evidence} shows.")
    noise = f"with white noise, as {search.evidence} shows" if search.is_white else ""
    problem = (
        f"In band {band.name!r}, {search.tool} has searched an unfiltered map {noise}".rstrip()
        + f". Unless that is simulated, {search.faint} faint rows may be off by half of their "
        "error, or more."
    )
    if band.photometry is None:
        if search.is_white:
            notes.doubt(
                f"{problem} In one band, give the finder, PSFPhotometry or function as photometry, "
                f"with pixel_scale; or {_FILTER}; {_ACCEPT}."
            )
    elif failure is not None:
        notes.doubt(
            f"{problem} The simulation failed: {failure}. Mend that, or {_FILTER}; {_ACCEPT}."
        )
    elif search.is_white is not False:
        notes.doubt(f"{problem} With several bands it cannot be: {_FILTER}; {_ACCEPT}.")
