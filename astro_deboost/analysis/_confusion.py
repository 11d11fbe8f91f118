"""The public face of P(D) and the confusion noise."""

from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.modeling import Model

from astro_deboost._support._memory import require_memory
from astro_deboost._support._types import CountsLike
from astro_deboost.inference.confusion._clustered import SkyDeflections
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.instrument.beams._beam import BeamLike, resolve_beam
from astro_deboost.models._resolve import counts_table
from astro_deboost.models._structure import LogNormalSizes, resolve_structure

if TYPE_CHECKING:
    import xarray as xr

_LATTICE_BYTES, _BYTES_A_NODE = 5e6, 88  # the peak, as measured


def confusion_noise(
    counts: CountsLike,
    beam: BeamLike,
    *,
    noise: u.Quantity | None = None,
    s_max: u.Quantity | None = None,
    pixel_scale: u.Quantity | None = None,
    clustering: "Model | None" = None,
    sizes: "LogNormalSizes | None" = None,
) -> u.Quantity:
    """The rms that faint sources add to a map.

    Parameters
    ----------
    counts : counts model
    beam : `Beam` or beam-like
    noise : `~astropy.units.Quantity`, optional
        The instrumental noise, one value or many. Sources above five times the total noise are
        left out, and the total is iterated. The default is none.
    s_max : `~astropy.units.Quantity`, optional
        Leave out the sources above this flux instead.
    pixel_scale : `~astropy.units.Quantity` ['angle'], optional
        For a beam given as an array, a kernel or a PSF model.
    clustering, sizes
        As in `Debooster`.

    Returns
    -------
    `~astropy.units.Quantity`
        In mJy, meaning per beam.
    """
    table = counts_table(counts).with_structure(resolve_structure(clustering, sizes))
    confusion = resolve_beam(beam, pixel_scale).confusion(table)
    if s_max is not None:
        if noise is not None:
            raise ValueError("noise and s_max each set the brightest source: give only one.")
        return np.sqrt(confusion.variance(_log_cut(confusion.counts, s_max))) * u.mJy
    total = confusion.total_noise(_in_mjy(0 * u.mJy if noise is None else noise, "noise"))
    if not np.all(total > 0):
        raise ValueError(
            "These counts have too few faint sources to confuse this beam, so clipping at five "
            "sigma leaves nothing. Give noise or s_max."
        )
    return np.sqrt(confusion.clipped_variance(total)) * u.mJy


def pofd(
    counts: CountsLike,
    beam: BeamLike,
    flux_grid: u.Quantity | None = None,
    *,
    noise: u.Quantity | None = None,
    s_max: u.Quantity | None = None,
    mean_subtracted: bool = True,
    pixel_scale: u.Quantity | None = None,
    clustering: "Model | None" = None,
    sizes: "LogNormalSizes | None" = None,
) -> "xr.DataArray":
    """P(D): the probability density of the flux at a random position in a map.

    Parameters
    ----------
    counts : counts model
    beam : `Beam` or beam-like
    flux_grid : `~astropy.units.Quantity`, optional
        Where to evaluate it. The default covers the distribution, in mJy, in steps that grow
        along the tails.
    noise : `~astropy.units.Quantity`, optional
        The rms of Gaussian instrumental noise. Without it, the spike of an empty beam is given
        a small width.
    s_max : `~astropy.units.Quantity`, optional
        Leave out the sources above this flux.
    mean_subtracted : bool
        Whether the map's mean is zero.
    pixel_scale : `~astropy.units.Quantity` ['angle'], optional
        For a beam given as an array, a kernel or a PSF model.
    clustering, sizes
        As in `Debooster`.

    Returns
    -------
    `xarray.DataArray`
        Over the dimension ``flux``. It and its coordinate have ``attrs["units"]``.
    """
    import xarray as xr

    table = counts_table(counts).with_structure(resolve_structure(clustering, sizes))
    confusion = resolve_beam(beam, pixel_scale).confusion(table)
    response = confusion.response
    log_cut = np.array([table.high]) if s_max is None else _log_cut(table, s_max).reshape(1)
    parts, of_sources = [(response, log_cut)], confusion.variance(log_cut)
    variance = np.zeros(1) if noise is None else _in_mjy(noise, "noise").reshape(1) ** 2

    # The core's width comes from the sources that every beam holds several of.
    crowded = np.minimum(table.log_flux_at(3 / response.integral(2)), log_cut)
    typical = np.minimum(table.log_flux_at(table.number_above(np.array(table.low)) / 2), log_cut)
    core = np.sqrt(variance + confusion.shot_variance(crowded))
    core = np.maximum(core, 0.1 * np.minimum(np.exp(typical), np.sqrt(of_sources)))
    if not core > 0:
        raise ValueError("There is neither noise nor any source below s_max, so P(D) is a spike.")
    mean = confusion.mean(log_cut) * mean_subtracted

    if flux_grid is None:
        reach = 12 * np.sqrt(variance + of_sources)
        high = 6 * np.exp(log_cut) + confusion.mean(log_cut) + reach
        low = 6 * np.exp(log_cut) * min(response.response.min(), 0.0) - reach
        centre = confusion.mean(crowded)
        ends = np.arcsinh((np.append(low, high) - centre) / core)
        flux_grid = (centre + core * np.sinh(np.arange(ends[0], ends[1], 0.004)) - mean) * u.mJy
    elif not isinstance(flux_grid, u.Quantity) or not flux_grid.unit.is_equivalent(u.Jy):
        raise u.UnitsError("flux_grid must be a flux, such as np.linspace(-5, 20, 251) * u.mJy.")
    require_memory(
        _LATTICE_BYTES + _BYTES_A_NODE * flux_grid.size,
        f"P(D) at {flux_grid.size:,} fluxes",
        "use a coarser grid",
    )
    flux = np.asarray_chkfinite(flux_grid.to_value(u.mJy), float).reshape(1, -1)
    # Tilting serves the far tail, at a slight cost to the moments of the bulk.
    bulk, tail = (
        built.log_density(flux + mean, variance, float(core[0]))[0]
        for built in (SkyDeflections(confusion, parts, tilted) for tilted in (False, True))
    )
    is_tail = (np.exp(bulk) * core < 1e-7) & (flux[0] + mean > -30 * core)
    density = np.exp(np.where(is_tail, tail, bulk))
    unit = flux_grid.unit
    coords = {"flux": ("flux", flux_grid.value.astype(float).ravel(), {"units": str(unit)})}
    return xr.DataArray(density * unit.to(u.mJy), coords, "flux", "pofd", {"units": str(unit**-1)})


def _in_mjy(value: u.Quantity, name: str) -> np.ndarray:
    if isinstance(value, u.Quantity) and value.unit.is_equivalent(u.Jy / u.beam):
        value = value * u.beam
    if not isinstance(value, u.Quantity) or not value.unit.is_equivalent(u.Jy):
        raise u.UnitsError(f"{name} must be a flux, such as 1.5 * u.mJy, not {value!r}.")
    if not np.all(value.value >= 0):
        raise ValueError(f"{name} must not be negative or NaN.")
    return np.asarray(value.to_value(u.mJy), float)


def _log_cut(counts: CountsTable, s_max: u.Quantity) -> np.ndarray:
    return np.minimum(np.log(np.maximum(_in_mjy(s_max, "s_max"), 1e-30)), counts.high)
