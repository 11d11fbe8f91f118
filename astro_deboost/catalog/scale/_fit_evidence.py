"""What a PSFPhotometry table shows of the model that was fitted, apart from its metadata."""

from collections.abc import Callable

import numpy as np

from astro_deboost._support._arrays import Array, positive_median
from astro_deboost.catalog.finders._entry import Origin

Shape = Callable[[Array, Array], Array]  # of the offsets x and y in pixels

_BRIGHTEST = 20  # how many sources serve as evidence
_BRIGHT = 50  # the S/N above which a fit's residuals can show its model
_MOST_ROWS = 300
_STEP = 0.01  # in pixels, for derivatives


class FitEvidence:
    """``name`` is what the table calls ``flux_fit``."""

    def __init__(self, origin: Origin, name: str, fwhm: float) -> None:
        self._origin, self._flux = origin, origin.index.numbers(name)
        self._guess = origin.values("flux_init", like=name)
        with np.errstate(all="ignore"):
            self._snr = self._flux / origin.values("flux_err", like=name)
        shape = origin.index.meta.get("fit_shape", ())
        if np.size(shape) != 2 or origin.has_twins:
            count = positive_median(origin.values("n_pixels_fit", "npixfit"))
            shape = [2 * round((np.sqrt(count) if count else 3 * fwhm) / 2 - 0.5) + 1] * 2
        self.box = int(shape[0]), int(shape[1])
        self.free = [
            key
            for key in ("fwhm", "x_fwhm", "y_fwhm", "sigma", "theta", "alpha", "beta", "radius")
            if origin.name(f"{key}_fit")
        ]

    def error_ratios(self, shape: Shape) -> Array:
        """Each row's sqrt(x_err y_err) flux_fit / flux_err, over what this model would give.

        That length depends on the model's shape and on the box, and on nothing in the image.
        """
        origin = self._origin
        with np.errstate(all="ignore"):
            lengths = np.sqrt(origin.values("x_err") * origin.values("y_err")) * self._snr
        usable = np.isfinite(lengths) & (lengths > 0) & ~origin.has_bits("flags", -1)
        rows = np.flatnonzero(usable & ~(origin.values("group_size") > 1) & (not self.free))
        rows = rows[:: 1 + len(rows) // _MOST_ROWS]
        dx, dy = self._offsets()
        x, y = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in self.box[::-1]))
        x, y = x.ravel() - dx[rows, None], y.ravel() - dy[rows, None]
        along_x = shape(x + _STEP, y) - shape(x - _STEP, y)
        along_y = shape(x, y + _STEP) - shape(x, y - _STEP)
        slopes = np.stack([shape(x, y), along_x / (2 * _STEP), along_y / (2 * _STEP)], axis=1)
        variances = np.linalg.pinv(slopes @ slopes.transpose(0, 2, 1)).diagonal(0, 1, 2)
        with np.errstate(all="ignore"):
            return lengths[rows] / np.sqrt(
                np.sqrt(variances[:, 1] * variances[:, 2]) / variances[:, 0]
            )

    def stretch(self, shape: Shape) -> float | None:
        """How much wider than this shape the fitted model is, if the errors show that."""
        trials = np.geomspace(0.5, 2, 15)
        ratios = [
            positive_median(self.error_ratios(lambda x, y, s=s: shape(x / s, y / s)))  # type: ignore[misc]
            for s in trials
        ]
        if None in ratios:
            return None
        # From the widest down, as the length rises again for a shape much narrower than a pixel.
        rising = np.fmin.accumulate(-np.log(np.array(ratios, float))[::-1])[::-1]
        return float(np.exp(np.interp(0, rising, np.log(trials))))

    def guesses(self) -> tuple[float, float] | None:
        """``flux_init`` over ``flux_fit`` for the brightest sources, and its fractional error."""
        known = self._guess[np.isfinite(self._guess)]
        if known.size and np.ptp(known) == 0 and np.ptp(np.nan_to_num(self._flux)) > 0:
            return None  # The guesses were not measured.
        with np.errstate(all="ignore"):
            ratios, errors = np.log(self._guess / self._flux), 1 / self._snr
        rows = np.flatnonzero(np.isfinite(ratios) & (self._flux > 0))
        rows = rows[np.argsort(-self._flux[rows])[:_BRIGHTEST]]
        if not rows.size:
            return None
        # Confusion adds a scatter that the fit's own errors know nothing of.
        median = np.median(ratios[rows])
        scatter = max(
            1.48 * np.median(abs(ratios[rows] - median)), positive_median(errors[rows]) or 0
        )
        return np.exp(median), scatter / np.sqrt(rows.size)

    def has_two_scales(self) -> bool:
        """Whether ``flux_init`` over ``flux_fit`` falls into two groups, far apart."""
        with np.errstate(all="ignore"):
            ratios = np.log(self._guess / self._flux)[~(self._snr < 10)]
        ratios = np.sort(ratios[np.isfinite(ratios)])
        cut = len(ratios) // 10
        gaps = np.diff(ratios[cut : len(ratios) - cut])
        return self.guesses() is not None and bool((gaps > np.log(4)).any())

    def bright_sources(self) -> list[Array]:
        """Their x and y from the central pixel, ``cfit``, ``flux_err`` and S/N."""
        (dx, dy), found = self._offsets(), self._origin.values("cfit")
        rows = np.flatnonzero((self._snr > _BRIGHT) & (np.fmax(abs(dx), abs(dy)) < 0.5))
        rows = rows[np.isfinite(found[rows])]
        rows = rows[np.argsort(-self._snr[rows])[:_BRIGHTEST]]
        return [each[rows] for each in (dx, dy, found, self._origin.values("flux_err"), self._snr)]

    def _offsets(self) -> tuple[Array, Array]:
        """The box is centred on the pixel of the first guess, which the fit may have left."""
        values = self._origin.values
        dx, dy = (values(f"{axis}_fit") - np.ceil(values(f"{axis}_init") - 0.5) for axis in "xy")
        return np.nan_to_num(dx), np.nan_to_num(dy)
