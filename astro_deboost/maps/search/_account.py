"""What was done to a map, in sentences, and the warnings that are due."""

import numpy as np

from astro_deboost._support._flags import warn_the_caller
from astro_deboost.maps._pixels import warn_of_padding
from astro_deboost.maps._sky_map import findings_of

from ._searcher import Searcher
from ._tail import misfit

_FAR_FROM_PREDICTED = 1.3


def account(searcher: Searcher, has_own_counts: bool) -> list[str]:
    plan, censuses = searcher.plan, searcher.censuses
    notes = list(findings_of(plan.sky).notes)
    warn_of_padding(sum(each.padding for each in censuses))
    if extended := sum(each.extended for each in censuses):
        notes.append(
            f"Extended emission covers {extended / searcher.area:.1%} of the map. It is left out "
            "of the noise, and peaks on it are flagged."
        )
    if plan.chosen is None:
        notes.append("Its noise is as smooth as its beam, so it is not filtered.")
    else:
        what = "for white noise" if plan.chosen.is_plain else plan.response.history[-1]
        notes.append(f"It is filtered {what}, to a response of {plan.response.fwhm:.4g} arcsec.")
    if plan.background == "clipped":
        notes.append("A sigma-clipped level is measured and subtracted.")
    else:
        notes.append(f"Its background is taken to be {plan.background!r}, as was given.")

    ratios = [each.ratio for each in censuses if np.isfinite(each.ratio)]
    ratio = float(np.median(ratios)) if ratios else 1.0
    if searcher.noise_kind == "instrumental":
        notes.append(
            f"Its rms is {ratio:.3f} of what the pixels' errors predict, so they are used."
        )
    else:
        notes.append("Its noise is measured from the map. Any errors give only the relative depth.")
    tails = [each.tail for each in censuses if each.tail]
    doubt = has_own_counts and tails and misfit(plan, tails, searcher.noise_kind == "instrumental")
    if doubt:
        warn_the_caller(doubt)
    if (
        plan.restorer
        and searcher.noise_kind == "total"
        and abs(np.log(ratio)) > np.log(_FAR_FROM_PREDICTED)
    ):
        warn_the_caller(
            f"The rms of the map {plan.sky.name!r} is {ratio:.2f} times what its pixels' noise and "
            "the counts predict. The measured one is used, but check the counts, beam and noise."
        )
    if searcher.unlisted.size:
        notes.append(
            f"{searcher.unlisted.size} peaks, of S/N up to {searcher.unlisted.max():.3g}, lie too "
            "near an edge or a gap to be measured, and are not listed."
        )
    total = np.median([each.total for each in censuses])
    return [*notes, f"The typical total noise is {total:.4g} mJy."]
