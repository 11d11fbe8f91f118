"""A one-band likelihood made by running a finder on mock maps, and its file."""

import json
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import astropy.units as u
from astropy.modeling import Model

from astro_deboost._support._files import atomic_write
from astro_deboost._support._types import CountsLike, FinderLike, PathLike, Seed
from astro_deboost._support._units import to_arcsec, to_square_arcsec
from astro_deboost.instrument._band import Band, resolve_bands
from astro_deboost.models._structure import LogNormalSizes, resolve_structure

from ._trained import Trained

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedLikelihood:
    """What a finder does to sources of known flux, for `Debooster`'s ``likelihood``.

    Make one with `from_finder` or `read`. It is the peak likelihood times a smooth factor fitted
    to the mock detections. The peak likelihood is recomputed for whichever counts it is used
    with, so other counts need no new simulation unless they change the confusion a great deal.
    """

    _trained: Trained

    @classmethod
    def from_finder(
        cls,
        band: Band,
        counts: CountsLike,
        finder: FinderLike | None = None,
        *,
        noise: u.Quantity | None = None,
        threshold: float = 3.0,
        area: u.Quantity | None = None,
        white_noise: bool = False,
        association_radius: u.Quantity | None = None,
        mean_subtracted: bool = True,
        clustering: "Model | None" = None,
        sizes: "LogNormalSizes | None" = None,
        rng: Seed = None,
        client: "Client | None" = None,
        progress: bool = True,
    ) -> "SimulatedLikelihood":
        """Run a finder on mock maps, a third of them with bright sources injected.

        Parameters
        ----------
        band : `Band`
            With a real beam and, if the finder works in pixels, the map's ``pixel_scale``.
        counts : counts model
        finder : callable, optional
            From a map in mJy to a table that `Debooster` can read: any photutils finder or
            photometry object. If it has an ``error`` argument, that gets a map of the rms. The
            default is the band's ``photometry``, which gets maps in its own unit, or else
            `~photutils.detection.find_peaks`.
        noise : `~astropy.units.Quantity`, optional
            The maps' rms, of the band's ``noise_kind``: one value, or any values whose range is
            to be covered. The default is the band's. For the band's ``photometry`` it is the rms
            of the flux, as in `Band`, and not that of a pixel.
        threshold : float
            The lowest S/N that is wanted.
        area : `~astropy.units.Quantity` ['solid angle'], optional
            To simulate. The default is five million times the FWHM squared.
        white_noise, mean_subtracted, clustering, sizes, rng
            As in `simulate`.
        association_radius
            As in `Debooster`.
        client, progress
            As in `MockSurvey.map`.

        Returns
        -------
        `SimulatedLikelihood`
        """
        (resolved,), radius = resolve_bands(band), association_radius
        with_noise = resolved if noise is None else resolved.with_noise(noise)
        trained = Trained.on_mock_maps(
            replace(with_noise, noise=resolved.noise),
            counts,
            finder,
            noise=with_noise.noise,
            threshold=threshold,
            area=None if area is None else to_square_arcsec(area),
            white_noise=white_noise,
            radius=None if radius is None else to_arcsec(radius, "association_radius"),
            mean_subtracted=mean_subtracted,
            structure=resolve_structure(clustering, sizes),
            rng=rng,
            client=client,
            progress=progress,
        )
        return cls(trained)

    @property
    def noise_range(self) -> u.Quantity:
        """The least and greatest instrumental noise of the mock detections."""
        return self._trained.correction.noise_range * u.mJy

    def __repr__(self) -> str:
        correction = self._trained.correction
        (low, high), snr = correction.noise_range, correction.snr_range[0]
        return (
            f"<SimulatedLikelihood FWHM {self._trained.fwhm:.3g} arcsec, "
            f"noise {low:.3g} to {high:.3g} mJy, S/N above {snr:.2g}>"
        )

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save as JSON."""
        with atomic_write(path, overwrite=overwrite) as draft:
            draft.write_text(json.dumps(self._trained.content()) + "\n", encoding="utf-8")

    @classmethod
    def read(cls, path: PathLike) -> "SimulatedLikelihood":
        """Load what `write` saved."""
        return cls(Trained.read(path))


def resolve_likelihood(likelihood: "str | SimulatedLikelihood | Trained") -> str | Trained:
    return likelihood._trained if isinstance(likelihood, SimulatedLikelihood) else likelihood
