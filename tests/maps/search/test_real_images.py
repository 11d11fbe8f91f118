"""Public images, each with no more said than its file lacks."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import astro_deboost as adb


def test_askap_beside_selavy(public_data):
    counts = adb.published_counts("hopkins2003")
    found = adb.detect(adb.read_map(public_data / "maps" / "askap_image.fits"), 5, counts)
    ours = adb.Debooster(found.bands, counts)(found.sources)
    selavy = adb.read_catalog(public_data / "formats" / "selavy_components.xml")
    assert (
        len(ours) == len(selavy) == np.count_nonzero(selavy["flux_peak"] > 7 * selavy["rms_image"])
    )
    theirs = SkyCoord(selavy["ra_deg_cont"], selavy["dec_deg_cont"])
    nearest, distance, _ = theirs.match_to_catalog_sky(SkyCoord(ours["ra"], ours["dec"]))
    assert distance.max() < 0.1 * u.arcsec
    assert u.allclose(ours["flux_deboosted"][nearest], selavy["flux_peak"] * u.beam, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "beam", "counts", "is_filtered", "brightest_is_extended"),
    [
        ("maps/alma_image.fits", None, "perera2008", False, False),
        ("maps/scuba2_UAnt_850.fits", 14.8 * u.arcsec, "geach2017", True, True),
        ("spire/NGC5584_SPIRE_250.fits.gz", 18.1 * u.arcsec, "glenn2010_250", True, False),
    ],
)
def test_what_is_left_is_noise_and_confusion(
    public_data, name, beam, counts, is_filtered, brightest_is_extended
):
    sky = adb.read_map(public_data / name, beam=beam)
    found = adb.detect(sky, 5, adb.published_counts(counts))
    assert (found.bands[0].beam.fwhm != sky.beam.fwhm) == is_filtered
    assert found.sources["detect_flags"][0] & 1 == brightest_is_extended
    snr = found.maps[0].data / found.maps[0].uncertainty.array
    low, high = np.nanpercentile(snr, [16, 84])
    assert (high - low) / 2 == pytest.approx(1, abs=0.15)
