"""The bits of the ``deboost_flags`` column, and the package's warning."""

import enum
import inspect
import warnings

from astropy.utils.exceptions import AstropyUserWarning


class DeboostWarning(AstropyUserWarning):
    """Something about the input or the result needs a look before it is published."""


def warn_the_caller(message: str) -> None:
    """Issue a `DeboostWarning` at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("astro_deboost."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DeboostWarning, stacklevel=level)


class Flag(enum.IntFlag):
    """Bits of the ``deboost_flags`` column. Their values never change.

    Attributes
    ----------
    BAD_INPUT
        No usable measurement: a masked or non-finite flux or noise, or noise that is not
        positive. The results are NaN.
    MISSING_BAND
        A band has no usable measurement. It is left out of the likelihood, and its flux is
        predicted from the others.
    TWO_MODES
        The posterior has a second mode, so a median and an interval describe it poorly.
    OUT_OF_RANGE
        The measured flux is within 3 sigma of an end of the counts, or past it. More than
        3 sigma past the bright end, the results are NaN. Also set below -15 sigma.
    PRIOR_DOMINATED
        The prior moved the median from the measured flux by more than 3 sigma and a tenth of
        itself, or below the noise; or the S/N is under 2.
    NOT_CONVERGED
        The integration or sampling of this posterior fell short of its accuracy.
    OFF_MAP
        The position is outside the noise map, so that band has no usable measurement.
    DUPLICATE_ID
        An earlier row has the same id, as in a stack of fields. It is a notice: both are deboosted.
    BELOW_CONFUSION
        The total noise is less than the confusion noise that the counts predict.
    OUTSIDE_SIMULATION
        The noise or the S/N is outside what the simulated likelihood was made from.
    FINDER
        The finder marked the measurement as bad, or its table shows that it is. The row is
        deboosted as it stands.
    UPPER_LIMIT
        A flux is a limit and not a measurement, so that band has no usable one.
    POOR_FIT
        ``p_fit`` is below 0.0027, or 3 sigma: the prior does not describe this source's spectrum,
        and has moved its fluxes towards one that it does. With a library of spectra, it is also
        set if a band's measurement is over 5 sigma above its deboosted flux. With ``sizes``, it
        is set if a fitted total flux is plainly larger or smaller than they allow.
    """

    BAD_INPUT = 1
    MISSING_BAND = 2
    TWO_MODES = 4
    OUT_OF_RANGE = 8
    PRIOR_DOMINATED = 16
    NOT_CONVERGED = 32
    OFF_MAP = 64
    DUPLICATE_ID = 128
    BELOW_CONFUSION = 256
    OUTSIDE_SIMULATION = 512
    FINDER = 1024
    UPPER_LIMIT = 2048
    POOR_FIT = 4096
