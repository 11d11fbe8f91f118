"""What was done to a map's values on their way into a table: the level, the rms and the fit."""

from dataclasses import replace

import numpy as np

from astro_deboost.inference.confusion._clipping import Statistic
from astro_deboost.inference.confusion._reduction import Reduction
from astro_deboost.instrument._resolved import ResolvedBand

from ._notes import Notes
from .columns._flux import FluxColumn
from .columns._noise import NoiseColumn
from .finders._entry import Kind, Origin

_ZERO_IN_WORDS = {
    "mean": "The map's mean is taken to be zero",
    "none": "Nothing is taken to have been subtracted from the map",
}


def settle_reduction(
    band: ResolvedBand, column: FluxColumn, noise: NoiseColumn | None, notes: Notes
) -> ResolvedBand:
    """The band, with the steps that have to be undone. Its beam and kind of noise are settled."""
    origin = column.origin
    usual = _usual(origin)
    if origin.finder.fault and (fault := origin.finder.fault(origin)):
        notes.doubt(fault)
    # A sum holds the level many times over, and how many the table does not show.
    is_reading = column.kind.is_flux or (
        column.kind is Kind.PSF and bool(band.unfiltered is None or band.pixel)
    )
    level = _level(band, origin, usual.level, is_reading, notes)

    rms = None
    if band.noise_is_total and is_reading and band.unfiltered is None:
        rms = _usual(noise.map_rms_of).rms if noise and noise.map_rms_of else level and usual.rms
        rms = rms or level
    if rms is not None:
        notes.say(
            f"That noise is {rms.rms_in_words}, and holds a part of the confusion. The "
            "instrumental noise is the one that gives that rms with these counts."
        )
    elif band.noise_is_total:
        notes.say("That noise holds the confusion already.")
    else:
        notes.say(
            "That noise is instrumental, so the confusion noise of the counts is added to it."
        )

    fit = usual.fit if column.kind is Kind.PEAK and not band.beam.is_pixel else None
    if fit is not None:
        notes.say(
            f"The peak is that of {origin.finder.name}'s Gaussian fit. Its typical difference from "
            "the map's maximum is found by fitting mock sources and is added, as is its scatter."
        )
        band = replace(band, beam=band.beam.sampled(None))  # a fit finds the peak between pixels
    band = replace(band, settled=Reduction(level, rms, fit))
    if level is None:
        why = "background" if band.background else "mean_subtracted"
        notes.say(f"{_ZERO_IN_WORDS[band.subtracted]}, as {why} has it.")
    return band


def _usual(origin: Origin) -> Reduction:
    return origin.finder.reduction(origin) if origin.finder.reduction else Reduction()


def _level(
    band: ResolvedBand, origin: Origin, usual: Statistic | None, is_reading: bool, notes: Notes
) -> Statistic | None:
    """The statistic of the clipped level that was subtracted, if one was."""
    finder = origin.finder.name
    if band.background is not None:
        if band.background != "clipped":
            return None
        level = usual or Statistic()
        # Only a band that detect made has such a beam, and detect chose its background too.
        why = "as detect measured it" if band.beam.is_interpolated else "as background says"
    elif usual is None:
        return None
    elif (shown := _shows_a_level(origin, notes)) is None and band.mean_subtracted:
        level, why = usual, f"as is usual with {finder}; if it was not, give background"
    elif shown:
        level, why = usual, f"as {finder}'s column {origin.name(origin.finder.level or '')!r} shows"
    else:
        return None
    notes.say(
        f"A level was subtracted from the map, {why}. It is {level.level_in_words}, which is "
        "predicted from the counts and added back."
    )
    if not is_reading:
        (notes.doubt if band.background else notes.say)(
            "A clipped level is undone as for a peak. A sum holds more of it, so where "
            "confusion matters its results are high: subtract the map's mean instead."
        )
    return level


def _shows_a_level(origin: Origin, notes: Notes) -> bool | None:
    """Whether the finder's own column shows that it subtracted a level; None if it has none."""
    key = origin.finder.level
    levels = origin.values(key) if key else np.empty(0)
    levels = levels[np.isfinite(levels)]
    if key is None or not levels.size:
        return None
    share, name = np.mean(levels != 0), origin.name(key)
    if 0.05 < share < 0.95:
        notes.doubt(
            f"The column {name!r} is zero in {1 - share:.0%} of the rows, so only some of the maps "
            "had a level subtracted. Deboost each table alone, or give background."
        )
    elif share < 0.5:
        notes.say(f"The column {name!r} is zero, so {origin.finder.name} subtracted nothing.")
    return bool(share >= 0.5)
