"""Headers and small files for the tests of images."""

import numpy as np
from astropy.io import fits

FWHM = 12.0  # arcsec
PIXEL = 3.0
BEAM_AREA = np.pi / (4 * np.log(2)) * FWHM**2


def header(shape=(40, 50), pixel=PIXEL, projection="TAN", **cards):
    """North up and east to the left, with the centre at (150, 30) degrees."""
    sky = {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}"}
    sky |= {"CRVAL1": 150.0, "CRVAL2": 30.0, "CDELT1": -pixel / 3600, "CDELT2": pixel / 3600}
    sky |= {"CRPIX1": (shape[1] + 1) / 2, "CRPIX2": (shape[0] + 1) / 2}
    return fits.Header(sky | cards)


def plate_carree(shape, dec, pixel=30.0, **cards):
    place = {"CRVAL2": 0.0, "CRPIX2": (shape[0] + 1) / 2 - dec * 3600 / pixel}
    return header(shape, pixel, "CAR", **place | cards)


def noise(shape=(40, 50), seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def extension(name, values, shape=(40, 50), **cards):
    """An HDU with no WCS. One value fills it."""
    values = np.full(shape, values) if np.ndim(values) == 0 else values
    return fits.ImageHDU(values, fits.Header(cards), name)


def hdu_list(*extensions, image=None, **cards):
    """An image in mJy per beam, by default of unit noise, and further extensions."""
    image = noise() if image is None else image
    primary = fits.PrimaryHDU(image, header(image.shape[-2:], **{"BUNIT": "mJy/beam"} | cards))
    return fits.HDUList([primary, *extensions])


def saved(hdus, path):
    hdus.writeto(path, overwrite=True)
    return path
