"""A fit of the counts: the curves before and after, and the map's histogram."""

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import CountsLike
from astro_deboost.analysis._fit import Fit
from astro_deboost.models._uncertainty import counts_draws

from ._figures import plain, plain_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 100
_START: dict[str, Any] = {"color": "0.4", "ls": "--", "lw": 1}
_FIT: dict[str, Any] = {"color": "C1", "lw": 1.5}


def draw_curves(ax: "Axes", start: CountsLike, fitted: CountsLike, flux: u.Quantity) -> None:
    """Add them to a Euclidean plot of the survey's counts, in mJy."""

    def height(model: CountsLike) -> Array:
        values = (flux**2.5 * model(flux)).to_value(u.Jy**1.5 / u.sr)
        return np.where(values > 0, values, np.nan)

    low, high = np.percentile([height(each) for each in counts_draws(fitted, _DRAWS)], [16, 84], 0)
    mjy, curve, data = flux.to_value(u.mJy), height(fitted), ax.get_ylim()
    ax.plot(mjy, height(start), label="start", **_START)
    ax.plot(mjy, curve, label="fit", **_FIT)
    ax.fill_between(mjy, low, high, color=_FIT["color"], alpha=0.25, lw=0, label=plain("68 %"))
    top = max(data[1], 4 * np.nanmax(curve))
    ax.set_ylim(min(data[0], max(np.nanmin(curve) / 3, 1e-4 * top)), top)
    plain_log_ticks(ax.xaxis)
    ax.legend(fontsize="small")


def draw_histogram(fit: Fit, *, as_ratio: bool, ax: "Axes") -> None:
    """The pixels of every depth, beside what the counts predict; or both over the fit."""
    edges, observed, fitted = fit.histogram()
    middle, scale = (edges[1:] + edges[:-1]) / 2, fitted if as_ratio else np.diff(edges)
    ax.stairs(np.where(observed > 0, observed / scale, np.nan), edges, baseline=None, label="map")
    ax.plot(middle, fitted / scale, label="fit", **_FIT)
    ax.set_xlabel("Height above the median / total noise")
    if as_ratio:
        ax.set(ylabel="Pixels over the fit's", ylim=(0.5, 1.5))
    else:
        ax.set(ylabel="Pixels per unit of height", yscale="log")
    limits = ax.get_ylim()
    ax.plot(middle, fit.histogram(of_start=True)[2] / scale, label="start", **_START)
    ax.set_ylim(limits)
    ax.legend(fontsize="small")
